import type { ErrorCondition } from '../codec/errors.js';
import { IllegalStateError } from './errors.js';
import { runAll } from './run-all.js';

/** Where one side of a connection, session or link stands. */
export type EndpointState = 'idle' | 'open' | 'closed';

/** Why an endpoint ended. */
export interface Ending {
  /** What was closed: the endpoint itself, or something that contains it. */
  scope: 'link' | 'session' | 'connection';
  /** `peer` also when it answered this side's close; `local` when this side ended it without waiting. */
  by: 'peer' | 'local';
  error?: ErrorCondition;
}

/** The events that every endpoint has. */
export interface EndpointHandler {
  /** The peer's open, begin or attach arrived. */
  onOpen?(): void;
  /** The endpoint has ended. Called once; a close by the peer has been answered already. */
  onClose?(ending: Ending): void;
}

/** The life cycle that connections, sessions and links share. */
export abstract class Endpoint<Handler extends EndpointHandler, Remote> {
  handler: Handler = {} as Handler;
  localState: EndpointState = 'idle';
  remoteState: EndpointState = 'idle';
  /** The peer's open, begin or attach. */
  remote: Remote | undefined = undefined;
  ending: Ending | undefined = undefined;

  /** Whether both sides have opened and neither has closed. */
  get isActive(): boolean {
    return this.localState === 'open' && this.remoteState === 'open';
  }

  protected requireIdle(): void {
    if (this.localState !== 'idle') throw new IllegalStateError(`This endpoint is already ${this.localState}`);
  }

  /** @internal */
  finish(ending: Ending): void {
    if (this.ending) return;
    this.ending = ending;
    this.localState = 'closed';
    runAll([() => this.releaseChildren(ending), () => this.handler.onClose?.(ending)]);
  }

  protected abstract releaseChildren(ending: Ending): void;
}
