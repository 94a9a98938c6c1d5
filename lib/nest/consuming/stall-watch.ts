import { quoted } from '../../codec/printable.js';
import { now } from '../../timing/clock.js';
import type { AmqpRuntime } from '../amqp.runtime.js';
import { ConsumerStalledError } from '../errors/outcome.errors.js';
import type { Attempt } from './attempt.js';
import type { ConsumerLink } from './consumer-link.js';
import type { Job, JobState } from './job.js';
import type { Route } from './route.js';

const LONGEST_INTERVAL = 500;
/** The states that a job does not leave by itself in good time, and what then holds it. */
const HOLDERS: Partial<Record<JobState, string>> = {
  received: 'a deserializer that has not returned',
  running: 'a handler that has not ended. Give it a limit with @AmqpConsumer({ timeout })',
  committing: 'a commit, a rollback or a send after a commit that has not been answered',
  replying: 'a reply that the broker has not confirmed',
  held: 'a handler that has not settled its message',
  parked: 'a message that has not been settled',
  settling: 'a settlement that has not gone through',
};

interface Watched {
  watchedSince: number | undefined;
}

/** How often a link has to be looked at. */
export function watchInterval({ stallTimeout }: AmqpRuntime): number {
  return Math.max(1, Math.min(LONGEST_INTERVAL, stallTimeout / 4));
}

/**
 * Finds where a link's messages make no progress, and reports each stall once. It looks at them now and then, so that a
 * message that is handled in good time costs nothing.
 */
export class StallWatch {
  /** The present stalls, by pattern. */
  stalls = new Map<string, ConsumerStalledError>();
  private time = 0;
  /** The streamed body that is coming in, and since when it has had this size. */
  private body: ({ job: Job; size: number } & Watched) | undefined = undefined;

  constructor(
    private readonly link: ConsumerLink,
    private readonly routes: readonly Route[],
    private readonly intake?: { readonly beingRead: Job | undefined },
  ) {}

  /** Returns whether the link has stalled or recovered since the last look. One that is not taking messages has no stall. */
  look(isTaking: boolean): boolean {
    const jobs = this.link.jobs.all;
    const attempts = this.routes.map(({ scheduler }) => scheduler.attempts.all);
    const before = this.stalls;
    this.time = now();
    for (const job of jobs) if (job.watchedSince !== undefined) job.leaveSlab();
    for (const group of [jobs, ...attempts]) {
      for (const watched of group) watched.watchedSince = isTaking ? (watched.watchedSince ?? this.time) : this.time;
    }
    this.lookAtBody();
    this.stalls = new Map();
    if (isTaking) {
      const note = (pattern: string, problem: string | undefined): void => {
        if (problem) this.stalls.set(pattern, before.get(pattern) ?? this.report(pattern, problem));
      };
      const holder = this.holderOfLink(jobs);
      const ofLink = holder && `takes no more messages: it has been held up ${this.heldBy(holder)}`;
      for (const [index, route] of this.routes.entries())
        note(route.pattern, this.problemOf(route, attempts[index]) ?? ofLink);
      if (holder && this.routes.length === 0) note(holder.pattern, ofLink);
    }
    return this.stalls.size > 0 !== before.size > 0;
  }

  private lookAtBody(): void {
    const job = this.routes[0]?.flow.stream ? this.link.jobs.arriving : undefined;
    if (job === this.body?.job && job?.delivery.size === this.body?.size) return;
    this.body = job && { job, size: job.delivery.size, watchedSince: this.time };
  }

  private problemOf({ scheduler, concurrency, prefetch, identity }: Route, attempts: Attempt[]): string | undefined {
    const { stallTimeout } = this.link.runtime;
    if (attempts.some((attempt) => this.isOld(attempt) && isYetToBegin(attempt))) {
      return identity
        ? `has waited ${stallTimeout} ms to begin a database transaction. Handlers that hang may hold every connection, or another instance may hold the row`
        : `has waited ${stallTimeout} ms to call a handler: its transaction, deserializer or instrumentation has not answered`;
    }
    if (attempts.length >= Math.min(concurrency, prefetch) && attempts.every(this.isOld)) {
      return attempts.some(isInHandler)
        ? `takes no more messages: its ${attempts.length} running handlers have not ended in ${stallTimeout} ms. Give them a limit with @AmqpConsumer({ timeout })`
        : `takes no more messages: it has been held up for ${stallTimeout} ms by ${HOLDERS.committing}`;
    }
    const blocker = scheduler.keys.blockers.find(this.isStuck);
    return blocker && `has messages that wait for their key, which has been held ${this.heldBy(blocker)}`;
  }

  private holderOfLink(jobs: Job[]): Job | undefined {
    // With credit left the broker has nothing more to send, so only what waits here can be held up.
    const isFull = this.link.receiver.credit === 0 && !this.link.isThrottled && jobs.every(this.isOld);
    // A body that is not read holds up the link whatever the credit.
    const unread = this.body && this.isOld(this.body) ? this.body.job : undefined;
    return jobs.find(
      (job) =>
        this.isStuck(job) && (job.state === 'received' ? job === this.intake?.beingRead : isFull || job === unread),
    );
  }

  private heldBy({ attempt, state }: Job): string {
    const holder = attempt ? HOLDERS[isInHandler(attempt) ? 'running' : 'committing'] : HOLDERS[state];
    return `for ${this.link.runtime.stallTimeout} ms by ${holder}`;
  }

  private readonly isOld = ({ watchedSince = Infinity }: Watched): boolean =>
    this.time - watchedSince >= this.link.runtime.stallTimeout;

  private readonly isStuck = (job: Job): boolean =>
    job.attempt ? this.isOld(job.attempt) : job.state in HOLDERS && this.isOld(job);

  private report(pattern: string, problem: string): ConsumerStalledError {
    const error = new ConsumerStalledError(`${quoted(pattern)} ${problem}`);
    this.link.runtime.reporter.report({ error, scope: 'handler', action: 'hold', pattern });
    return error;
  }
}

function isInHandler({ invocations }: Attempt): boolean {
  return invocations.some(({ state }) => state === 'running');
}

function isYetToBegin({ invocations, jobs }: Attempt): boolean {
  return jobs[0].state === 'running' && invocations.some(({ state, failed }) => state === 'new' && !failed);
}
