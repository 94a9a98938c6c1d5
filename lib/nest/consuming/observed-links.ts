import type { OpenJobs } from './open-jobs.js';

interface Observed {
  readonly jobs: OpenJobs;
  /** Asks for no more messages, and spends no more time on waits. */
  windDown(): void;
}

/** The links of a client's subscriptions to `observe`. Closing waits for their commits and settlements. */
export class ObservedLinks extends Set<Observed> {
  /** All have to be idle at one moment, since a subscriber goes on with what it holds until the connection closes. */
  async windDown(): Promise<void> {
    for (const link of this) link.windDown();
    while ([...this].some(({ jobs }) => !jobs.isIdle)) await Promise.all([...this].map(({ jobs }) => jobs.whenIdle()));
  }
}
