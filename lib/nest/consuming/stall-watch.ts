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
  committing: 'a commit, or a send after it, that has not ended',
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

  constructor(
    private readonly link: ConsumerLink,
    private readonly routes: readonly Route[],
    private readonly intake?: { readonly beingRead: Job | undefined },
  ) {}

  /** Returns whether the link has stalled or recovered since the last look. One that is not taking messages has no stall. */
  look(isTaking: boolean): boolean {
    const jobs = this.link.jobs.all;
    const before = this.stalls;
    this.time = now();
    for (const job of jobs) if (job.watchedSince !== undefined) job.leaveSlab();
    for (const watched of [...jobs, ...this.routes.flatMap(({ scheduler }) => scheduler.attempts.all)]) {
      watched.watchedSince = isTaking ? (watched.watchedSince ?? this.time) : this.time;
    }
    this.stalls = new Map();
    for (const [pattern, problem] of isTaking ? this.findProblems(jobs) : []) {
      if (!this.stalls.has(pattern)) this.stalls.set(pattern, before.get(pattern) ?? this.report(pattern, problem));
    }
    return this.stalls.size > 0 !== before.size > 0;
  }

  private *findProblems(jobs: Job[]): Generator<[pattern: string, problem: string]> {
    const { stallTimeout } = this.link.runtime;
    const heldBy = (job: Job): string => `for ${stallTimeout} ms by ${HOLDERS[job.attempt ? 'running' : job.state]}`;
    for (const { pattern, scheduler, concurrency, prefetch, identity } of this.routes) {
      const { attempts, keys } = scheduler;
      if (attempts.size >= Math.min(concurrency, prefetch) && attempts.all.every(this.isOld)) {
        const fix = 'Give them a limit with @AmqpConsumer({ timeout })';
        yield [
          pattern,
          `takes no more messages: its ${attempts.size} running handlers have not ended in ${stallTimeout} ms. ${fix}`,
        ];
      }
      if (identity && attempts.all.some(this.awaitsDatabase)) {
        const causes = 'Handlers that hang may hold every connection, or another instance may hold the row';
        yield [pattern, `has waited ${stallTimeout} ms to begin a database transaction. ${causes}`];
      }
      const blocker = keys.blockers.find(this.isStuck);
      if (blocker) yield [pattern, `has messages that wait for their key, which has been held ${heldBy(blocker)}`];
    }
    // With credit left the broker has nothing more to send, so only what waits here can be held up.
    const isFull = this.link.receiver.credit === 0 && !this.link.isThrottled && jobs.every(this.isOld);
    const holder = jobs.find(
      (job) => this.isStuck(job) && (job.state === 'received' ? job === this.intake?.beingRead : isFull),
    );
    if (!holder) return;
    const patterns = this.routes.length > 0 ? this.routes.map(({ pattern }) => pattern) : [holder.pattern];
    for (const pattern of patterns) yield [pattern, `takes no more messages: it has been held up ${heldBy(holder)}`];
  }

  private readonly isOld = ({ watchedSince = Infinity }: Watched): boolean =>
    this.time - watchedSince >= this.link.runtime.stallTimeout;

  private readonly awaitsDatabase = (attempt: Attempt): boolean =>
    attempt.invocations[0].state === 'new' && attempt.jobs[0].state === 'running' && this.isOld(attempt);

  private readonly isStuck = (job: Job): boolean =>
    job.attempt ? this.isOld(job.attempt) : job.state in HOLDERS && this.isOld(job);

  private report(pattern: string, problem: string): ConsumerStalledError {
    const error = new ConsumerStalledError(`${quoted(pattern)} ${problem}`);
    this.link.runtime.reporter.report({ error, scope: 'handler', action: 'hold', pattern });
    return error;
  }
}
