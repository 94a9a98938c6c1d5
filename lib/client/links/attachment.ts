import { randomUUID } from 'node:crypto';
import type { AmqpError, ErrorCondition } from '../../codec/errors.js';
import { tryReading } from '../../codec/printable.js';
import type { Ending, EndpointHandler } from '../../engine/endpoint.js';
import type { AttachFields } from '../../engine/link-endpoint.js';
import type { ReceiverLink } from '../../engine/receiver-link.js';
import type { SenderLink } from '../../engine/sender-link.js';
import type { SessionEndpoint } from '../../engine/session-endpoint.js';
import { encodeFrame } from '../../frames/frame-writer.js';
import { onMicrotask, startTimer } from '../../timing/clock.js';
import { bounded, deferred, finishesWithin, type WaitOptions } from '../../timing/waiting.js';
import type { PhysicalConnection } from '../connecting/physical-connection.js';
import { ClosedError, linkEndedError, waitingFor } from '../errors.js';
import type { BrokerTraits, DialectFeatures } from './link-plan.js';
import { SessionPool, type SessionNeeds } from './session-pool.js';

const REFUSAL_GRACE = 500;
/** The most bytes that a handle takes in a frame. */
const HANDLE_SIZE = 5;
const NOT_RESUMED: ErrorCondition = { condition: 'amqp:link:detach-forced', description: 'The link is not resumed' };

/** An error that cannot be written must not keep the link open, so what is at fault in it is left out. */
function sendableCondition(
  { condition, description, info }: ErrorCondition,
  maxFrameSize = 0xffffffff,
): ErrorCondition {
  const fits = (error: ErrorCondition): boolean =>
    (tryReading(() => encodeFrame({ channel: 0, body: { kind: 'detach', handle: 0, error } }).length) ?? Infinity) <
    maxFrameSize - HANDLE_SIZE;
  return (
    [{ condition, description, info }, { condition, description }, { condition }].find(fits) ?? {
      condition: 'amqp:internal-error',
    }
  );
}

export type EngineLink = SenderLink | ReceiverLink;

export interface AttachRequest<Link extends EngineLink> extends SessionNeeds {
  /** Names the link in errors: `to queue "orders"`. */
  label: string;
  create(session: SessionEndpoint, name: string): Link;
  name?: string;
  fields: AttachFields;
  /** Joins the session of another attachment. */
  beside?: Attachment<EngineLink>;
  /** Hands the link to something that takes over its events, and returns the handler that it passes them on to. */
  adopt?(link: Link): EndpointHandler;
  /** Called in the frame that opens or ends the link, before any later one is read. */
  onOpen?(link: Link): void;
  onEnd?(error: AmqpError, link: Link): void;
}

export const asSender = (session: SessionEndpoint, name: string): SenderLink => session.sender(name);
export const asReceiver = (session: SessionEndpoint, name: string): ReceiverLink => session.receiver(name);
const roleOf = (request: AttachRequest<EngineLink>): EngineLink['role'] =>
  request.create === asReceiver ? 'receiver' : 'sender';

/** One link on one connection, from its attach to its end, with the session that it borrows. */
export class Attachment<Link extends EngineLink> {
  readonly link: Link;
  /** Whether the session ended with other links on it, so that the fault may not have been this link's. */
  lostSharedSession = false;
  /** Whether such a session ended while this link was open and another was being attached, which is the likelier cause. */
  isAnotherLinkSuspected = false;
  private readonly sessions: SessionPool;
  private wasOpen = false;
  private hasEnded = false;
  private readonly opening = deferred();
  private readonly ending = deferred<AmqpError>();
  private readonly answered = deferred();

  constructor(
    private readonly physical: PhysicalConnection,
    private readonly request: AttachRequest<Link>,
  ) {
    this.sessions = SessionPool.of(physical);
    const session = request.beside?.link.session ?? this.sessions.acquire(roleOf(request), request);
    try {
      this.link = request.create(session, request.name ?? `nestjs-amqp10-${randomUUID()}`);
      this.link.attach(request.fields);
    } catch (error) {
      if (!request.beside) this.sessions.release(session);
      throw error;
    }
    const handler = request.adopt?.(this.link) ?? this.link.handler;
    handler.onOpen = () => this.onOpen();
    handler.onClose = (ending) => this.onClose(ending);
  }

  /** Resolves, with the reason, when the link has ended. */
  get ended(): Promise<AmqpError> {
    return this.ending.promise;
  }

  /** Waits for the peer's attach. A link that does not get it is given up, so that it holds no handle. */
  async opened(options: WaitOptions = {}): Promise<this> {
    const { timeout = this.physical.settings.operationTimeout, signal } = options;
    try {
      await bounded(
        this.opening.promise,
        { timeout, signal },
        waitingFor(`the broker to attach the link ${this.request.label}`),
      );
      return this;
    } catch (error) {
      this.abandon(error as AmqpError);
      throw error;
    }
  }

  /** Detaches and waits for the peer's answer, as long as allowed. It never rejects. */
  async close(options: WaitOptions, closed: boolean, condition?: ErrorCondition): Promise<void> {
    if (this.hasEnded) return;
    const end = closed && !this.isDurable ? 'close' : 'detach';
    this.sendDetach(
      end,
      condition && sendableCondition(condition, this.physical.engine.connection.remote?.maxFrameSize),
    );
    if (end === 'close' || this.isDetachAnswered) await finishesWithin(this.answered.promise, options);
    this.abandon(new ClosedError(`The link ${this.request.label} was closed`));
  }

  /** Ends the link for a reason of this side, without waiting for the peer. */
  abandon(error: AmqpError): void {
    if (this.hasEnded) return;
    this.hasEnded = true;
    this.sendDetach(this.isDurable ? 'detach' : 'close');
    this.link.finish({ scope: 'link', by: 'local' });
    this.end(error);
  }

  /** A shared session outlasts the link, and no other consumer would get the messages that it keeps. */
  private sendDetach(end: 'close' | 'detach', condition?: ErrorCondition): void {
    const needsError = end === 'detach' && this.link.role === 'receiver' && this.features?.keepsUnsettledOnDetach;
    this.link[end](condition ?? (needsError ? NOT_RESUMED : undefined));
  }

  private get features(): DialectFeatures | undefined {
    return (this.physical.dialect as BrokerTraits | undefined)?.features;
  }

  /** A closing detach would delete a durable subscription (AMQP 1.0, 2.6.6). */
  private get isDurable(): boolean {
    return this.request.fields.source?.expiryPolicy === 'never';
  }

  private get isDetachAnswered(): boolean {
    return this.link.role === 'receiver' || !this.features?.ignoresSenderDetach;
  }

  private onOpen(): void {
    if (!this.link.isRefused) return this.open();
    // An attach without a terminus is a refusal, and a detach follows at once (AMQP 1.0, 2.6.3). A peer on rhea leaves
    // the terminus out without refusing, so the link counts as open if no detach comes.
    startTimer(REFUSAL_GRACE, () => this.open()).unref();
  }

  private open(): void {
    if (this.hasEnded || this.link.localState !== 'open') return;
    this.wasOpen = true;
    this.request.onOpen?.(this.link);
    this.opening.resolve();
  }

  private onClose(ending: Ending): void {
    this.answered.resolve();
    if (this.hasEnded) return;
    this.hasEnded = true;
    if (ending.scope === 'session') {
      this.lostSharedSession = !this.sessions.isAlone(this.link.session);
      this.isAnotherLinkSuspected = this.wasOpen && this.link.session.endedDuringAttach;
    }
    const isConnection = ending.scope === 'connection';
    this.end(isConnection ? this.physical.failure(ending) : linkEndedError(this.request.label, ending, this.wasOpen));
  }

  private end(error: AmqpError): void {
    // The session is released later, so that each link of a session that has ended still sees that it was shared.
    if (!this.request.beside) onMicrotask(() => this.sessions.release(this.link.session));
    this.opening.reject(error);
    if (this.wasOpen) this.request.onEnd?.(error, this.link);
    this.ending.resolve(error);
  }
}
