import type { Delivery } from '../../client/index.js';
import { DeadLetterProperty, OutcomeAnnotation } from '../../client/internal.js';
import type { Message } from '../../codec/message.js';
import { tryReading } from '../../codec/printable.js';
import { startTimer, stopTimer } from '../../timing/clock.js';
import type { Attempt } from './attempt.js';
import type { Handler } from './handler.js';
import type { Reply } from './reply.js';
import type { Route } from './route.js';
import type { Verdict } from './verdict.js';

/** What has become of a pattern's messages in this process. */
export interface PatternCounts {
  received: number;
  accepted: number;
  /** Attempts that ended in an error. */
  failed: number;
  retried: number;
  deadLettered: number;
  /** Given back to the broker, released or modified. */
  released: number;
  /** In the mode `database`: messages that had been handled before. */
  duplicates?: number;
}

export const noCounts = (): PatternCounts => ({
  received: 0,
  accepted: 0,
  failed: 0,
  retried: 0,
  deadLettered: 0,
  released: 0,
});

/** Where a message is in its life. docs/architecture.md draws these. */
export type JobState =
  /** It has arrived, and its route and its key are not known yet. */
  | 'received'
  | 'waiting'
  | 'running'
  | 'committing'
  | 'replying'
  | 'backing-off'
  /** Its handler has returned, and is expected to settle it by hand. */
  | 'held'
  /** It stays unsettled until the application settles it or its link ends. Shutdown does not wait for it. */
  | 'parked'
  | 'settling'
  | 'done'
  /** Its link has ended, so the broker delivers it again. */
  | 'lost';

const NEXT_STATES: Record<JobState, readonly JobState[]> = {
  received: ['waiting', 'settling', 'parked', 'lost'],
  waiting: ['running', 'settling', 'backing-off', 'parked', 'lost'],
  running: ['settling', 'replying', 'committing', 'backing-off', 'held', 'lost'],
  committing: ['settling', 'replying', 'backing-off', 'lost'],
  replying: ['settling', 'backing-off', 'held', 'lost'],
  'backing-off': ['waiting', 'settling', 'parked', 'lost'],
  held: ['settling', 'backing-off', 'parked', 'lost'],
  parked: ['settling', 'backing-off', 'lost'],
  settling: ['done', 'parked', 'lost'],
  done: [],
  lost: [],
};

/** A state with its row of the table as bits, since looking that up by name took 3% of a message's time. */
interface Stage {
  readonly state: JobState;
  readonly bit: number;
  readonly nextBits: number;
}

const STATES = Object.keys(NEXT_STATES) as JobState[];
const bitsOf = (states: readonly JobState[]): number =>
  states.reduce((bits, state) => bits | (1 << STATES.indexOf(state)), 0);
const stageOf = (state: JobState): Stage => ({ state, bit: bitsOf([state]), nextBits: bitsOf(NEXT_STATES[state]) });
const STAGES = Object.fromEntries(STATES.map((state) => [state, stageOf(state)])) as Record<JobState, Stage>;

const NO_PAYLOAD = Symbol('no payload');
const ATTEMPTS = [DeadLetterProperty.attempts];

/** A broker that holds a message back itself has the count in an annotation, which is then the later one. */
function attemptsNotedOn(delivery: Delivery): unknown {
  const annotations = delivery.receiver.sourcePlan?.retryOutcome ? delivery.message.messageAnnotations : undefined;
  const noted = annotations?.[OutcomeAnnotation.attempts];
  // RabbitMQ hands every whole number back as a long.
  if (noted !== undefined) return Number(noted);
  return delivery.findApplicationProperties(ATTEMPTS)?.[DeadLetterProperty.attempts];
}

export interface JobOwner {
  /** Called after every transition. */
  onTransition(job: Job, from: JobState): void;
}

/**
 * One message, from its arrival until it is settled or lost. This class owns every transition. Each method that asks for
 * one returns whether it took place, which it does not if something else has moved the message on meanwhile.
 */
export class Job {
  /** The properties and the body, which the application never gets to see. Intake writes this, `route`, `key` and `rowId`. */
  essentials: Message | undefined = undefined;
  route: Route | undefined = undefined;
  key: unknown = undefined;
  rowId: string | undefined = undefined;
  /** Whether it may have ended a process, so that it runs in no batch with others. Quarantine writes it. */
  isSuspect = false;
  /** The runs in this process, and those of them that spend no attempt: they could not begin, or met an outage. */
  runs = 0;
  excusedRuns = 0;
  latestAttempt: Attempt | undefined = undefined;
  /** The answer of the latest attempt at a request. */
  reply: Reply | undefined = undefined;
  /** While some of several handlers are tried again: which, and what the others have decided. */
  unfinished: { handlers: readonly Handler[]; verdictSoFar: Verdict | undefined } | undefined = undefined;
  /** When the stall watch first saw it in its present state. */
  watchedSince: number | undefined = undefined;
  rosterIndex = -1;
  private current: JobState = 'received';
  private nextBits = STAGES.received.nextBits;
  private previous: JobState = 'received';
  private payload: unknown = NO_PAYLOAD;
  private shown: Message | undefined = undefined;
  private hasLeftSlab = false;
  private endWait: (() => void) | undefined = undefined;

  constructor(
    readonly delivery: Delivery,
    private readonly owner: JobOwner,
    public pattern: string,
    public counts: PatternCounts,
  ) {}

  get state(): JobState {
    return this.current;
  }

  get isOver(): boolean {
    return this.current === 'done' || this.current === 'lost';
  }

  /** Whether it needs its key no longer. One that is parked because its settlement failed will not run again either. */
  get isFinished(): boolean {
    return this.isOver || (this.current === 'parked' && this.previous === 'settling');
  }

  /** The attempt that has a handler at work on it. That can outlast its settlement, and its link. */
  get attempt(): Attempt | undefined {
    return this.latestAttempt?.hasPlace ? this.latestAttempt : undefined;
  }

  /** Whether it has been given its verdict. One that was given back on a log stays here, and has one until it runs again. */
  get isDecided(): boolean {
    return (
      this.current === 'settling' || this.current === 'done' || (this.runs === 0 && this.latestAttempt !== undefined)
    );
  }

  /** Whether no handler has it, and one is yet to. */
  get isIdle(): boolean {
    return this.current === 'received' || this.current === 'waiting' || this.current === 'backing-off';
  }

  /** Whether the result of its attempt is still to decide what becomes of it. */
  get awaitsVerdict(): boolean {
    return this.current === 'running' || this.current === 'committing';
  }

  admit(): boolean {
    return this.moveTo(STAGES.waiting);
  }

  run(attempt: Attempt): boolean {
    if (!this.moveTo(STAGES.running)) return false;
    this.runs++;
    this.latestAttempt = attempt;
    return true;
  }

  commit(): boolean {
    return this.moveTo(STAGES.committing);
  }

  beginReplying(): boolean {
    return this.moveTo(STAGES.replying);
  }

  /** Has it wait for another attempt, and keep its key meanwhile. `onDue` is for one that cannot run again as it is. */
  backOff(delay: number, onDue = (): unknown => this.moveTo(STAGES.waiting)): boolean {
    if (!this.moveTo(STAGES['backing-off'])) return false;
    void this.wait(delay).then(() => this.current === 'backing-off' && onDue());
    return true;
  }

  /** Has it come again as a new delivery would: for all its handlers, and with all its attempts. */
  comeAgain(delay: number): boolean {
    if (this.current !== 'backing-off' && !this.backOff(delay)) return false;
    this.runs = this.excusedRuns = 0;
    this.unfinished = undefined;
    return true;
  }

  /** Leaves it to its handler, and parks it if that has not settled it in time. */
  hold(within: number, onOverdue: () => void): boolean {
    if (!this.moveTo(STAGES.held)) return false;
    void this.wait(within).then(() => this.current === 'held' && this.park() && onOverdue());
    return true;
  }

  park(): boolean {
    return this.moveTo(STAGES.parked);
  }

  beginSettling(): boolean {
    return this.moveTo(STAGES.settling);
  }

  finish(): boolean {
    return this.moveTo(STAGES.done);
  }

  lose(): boolean {
    return this.moveTo(STAGES.lost);
  }

  /** Loses it if its link has ended. A commit that is under way or done finds out for itself what became of it. */
  loseIfLinkEnded(): boolean {
    return this.delivery.isLost && !this.delivery.isSettled && this.current !== 'committing' && this.lose();
  }

  /** Resolves after the delay, or sooner at its next transition or at `cutWaitShort`. */
  wait(delay: number): Promise<void> {
    return new Promise((resolve) => {
      const timer = startTimer(delay, () => this.cutWaitShort()).unref();
      this.endWait = () => {
        stopTimer(timer);
        resolve();
      };
    });
  }

  cutWaitShort(): void {
    this.endWait?.();
    this.endWait = undefined;
  }

  get hasPayload(): boolean {
    return this.payload !== NO_PAYLOAD;
  }

  /** Keeps a decoded payload for the one handler that takes it next. */
  keepPayload(payload: unknown): void {
    this.payload = payload;
  }

  takePayload(): unknown {
    const { payload } = this;
    this.payload = NO_PAYLOAD;
    return payload;
  }

  /** The attempts before this delivery: those before a wait in the broker, or the deliveries of a streamed body. */
  get earlierAttempts(): number {
    const { delivery } = this;
    const earlier = delivery.isStreamed
      ? this.route?.streamAttempts.before(delivery)
      : tryReading(() => attemptsNotedOn(delivery));
    return Number.isSafeInteger(earlier) && (earlier as number) > 0 ? (earlier as number) : 0;
  }

  /** Which attempt its latest was, from 1. */
  get attemptNumber(): number {
    return Math.max(1, this.runs - this.excusedRuns) + this.earlierAttempts;
  }

  /** A copy of the message for hooks, instrumentation and key functions, or `undefined` if it cannot be decoded. */
  get shownMessage(): Message | undefined {
    return (this.shown ??= tryReading(() => this.delivery.copyMessage()));
  }

  /** For a message that stays a while, so that it does not keep alive all that was read with it. */
  leaveSlab(): void {
    if (this.hasLeftSlab || !this.essentials) return;
    this.hasLeftSlab = true;
    this.delivery.leaveSlab();
    this.essentials = this.delivery.readEssentials();
  }

  private moveTo(next: Stage): boolean {
    if ((this.nextBits & next.bit) === 0) return false;
    const from = this.current;
    this.previous = from;
    this.current = next.state;
    this.nextBits = next.nextBits;
    this.watchedSince = undefined;
    if (this.endWait) this.cutWaitShort();
    this.owner.onTransition(this, from);
    return true;
  }
}
