import type { Delivery } from '../../client/index.js';
import { DeadLetterProperty } from '../../client/internal.js';
import type { Message } from '../../codec/message.js';
import type { Handler } from './handler.js';
import type { Settler } from './settler.js';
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
}

export const noCounts = (): PatternCounts => ({
  received: 0,
  accepted: 0,
  failed: 0,
  retried: 0,
  deadLettered: 0,
  released: 0,
});

/** One message, from its arrival until it is settled or lost. */
export class Job {
  /** The properties and the body. The rest of the message is decoded only if somebody asks. */
  essentials: Message | undefined = undefined;
  /** The payload, until an attempt takes it. */
  data: unknown = undefined;
  hasData = false;
  key: unknown = undefined;
  rosterIndex = -1;
  /** The attempts made in this process. */
  runs = 0;
  /** After a failure: the handlers that have yet to succeed. */
  handlers: readonly Handler[] | undefined = undefined;
  /** Whether it has a final verdict, carried out or not. */
  isDecided = false;
  /** Whether that verdict is being carried out. */
  isSettling = false;
  /** Whether it waits for its first or next attempt. */
  isWaiting = true;
  isRunning = false;
  /** What the handlers that are done with it have decided, while others are tried again. */
  verdictSoFar: Verdict | undefined = undefined;
  /** Ends a wait that the job is in, at once. */
  hurry: (() => void) | undefined = undefined;
  /** Its latest attempt. */
  active: { abort(reason: unknown): void; stopStream(): void } | undefined = undefined;
  /** Called when it is settled or lost, so that the next message of its key may go. */
  onEnd: ((job: Job) => void) | undefined = undefined;

  constructor(
    readonly delivery: Delivery,
    readonly owner: Settler,
    public pattern: string,
    public counts: PatternCounts,
  ) {}

  /** Counts the attempts before a wait in the broker too. A streamed body is tried again by being delivered again. */
  get attempt(): number {
    const message = this.readableMessage;
    const earlier = this.delivery.isStreamed
      ? message?.deliveryCount
      : message?.applicationProperties?.[DeadLetterProperty.attempts];
    return (
      Math.max(1, this.runs) + (Number.isSafeInteger(earlier) && (earlier as number) > 0 ? (earlier as number) : 0)
    );
  }

  beginAttempt(active: Job['active']): void {
    this.runs++;
    this.isWaiting = false;
    this.isRunning = true;
    this.active = active;
  }

  get readableMessage(): Message | undefined {
    try {
      return this.delivery.message;
    } catch {
      return undefined;
    }
  }
}
