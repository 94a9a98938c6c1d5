import type { ErrorCondition } from '../codec/errors.js';
import type { Begin, FrameBody, Open } from '../frames/performatives.js';
import { Endpoint, type Ending, type EndpointHandler } from './endpoint.js';
import { IllegalStateError, protocolError } from './errors.js';
import type { FrameOutput } from './frame-output.js';
import { NumberPool } from './number-pool.js';
import { runAll } from './run-all.js';
import { SessionEndpoint } from './session-endpoint.js';

const MIN_MAX_FRAME_SIZE = 512;
const CHANNEL_MAX = 0xffff;

/** The events of a connection. */
export interface ConnectionHandler extends EndpointHandler {
  /** The peer began a session. Answer with `begin` or `end`. Without this handler it is refused. */
  onSession?(session: SessionEndpoint): void;
}

/** The fields of this side's open frame. The frame size and the idle timeout are options of the engine. */
export type OpenFields = Omit<Open, 'kind' | 'maxFrameSize' | 'idleTimeOut'>;

/** The connection of an engine. Sessions and links may be opened before the peer has answered. */
export class ConnectionEndpoint extends Endpoint<ConnectionHandler, Open> {
  private localChannelMax = CHANNEL_MAX;
  private readonly channels = new NumberPool();
  private readonly byChannel = new Map<number, SessionEndpoint>();
  private readonly byRemoteChannel = new Map<number, SessionEndpoint>();

  /** @internal */
  constructor(
    /** @internal */ readonly output: FrameOutput,
    private readonly start: () => void,
    private readonly limits: Pick<Open, 'maxFrameSize' | 'idleTimeOut'>,
  ) {
    super();
  }

  /** The sessions that hold a channel. */
  get sessions(): SessionEndpoint[] {
    return [...this.byChannel.values()];
  }

  /** How many more sessions both sides' limits allow. */
  get freeChannels(): number {
    return this.channelMax + 1 - this.channels.inUse;
  }

  private get channelMax(): number {
    return Math.min(this.localChannelMax, this.remote?.channelMax ?? CHANNEL_MAX);
  }

  /**
   * Sends the open frame. Throws IllegalStateError if it has been called or the endpoint has ended, and EncodeError
   * for a field that cannot be written.
   */
  open(fields: OpenFields): void {
    this.requireIdle();
    this.start();
    this.output.write(0, { ...fields, ...this.limits, kind: 'open' });
    this.localChannelMax = fields.channelMax ?? CHANNEL_MAX;
    this.localState = 'open';
  }

  /** Sends the close frame, once. Throws EncodeError, and stays open, if the error cannot be written. */
  close(error?: ErrorCondition): void {
    if (this.localState === 'closed') return;
    if (this.localState === 'idle') this.open({ containerId: '' });
    this.output.flushDeferred();
    this.output.write(0, { kind: 'close', error });
    this.localState = 'closed';
    if (this.output.hasSentAmqpHeader) this.output.close();
  }

  /**
   * Makes a session. Set its handler, then call `begin`. Throws IllegalStateError if the connection is closed or has
   * no free channel.
   */
  session(): SessionEndpoint {
    const channel = this.localState === 'closed' ? undefined : this.channels.take(this.channelMax);
    if (channel === undefined) {
      const reason = this.localState === 'closed' ? 'is closed' : `uses all of its ${this.channelMax + 1} channels`;
      throw new IllegalStateError(`The connection ${reason}`, { condition: 'amqp:resource-limit-exceeded' });
    }
    const session = new SessionEndpoint(this, channel);
    this.byChannel.set(channel, session);
    return session;
  }

  /** @internal */
  onFrame(channel: number, body: FrameBody, payload: Buffer | undefined): void {
    if (this.remoteState !== 'open') return this.onFrameOutsideOpen(body);
    if (body.kind === 'close') return this.onClose(body.error);
    if (body.kind === 'begin') return this.onBegin(channel, body);
    const session = this.byRemoteChannel.get(channel);
    if (session) session.onFrame(body, payload);
    else if (this.localState !== 'closed') {
      throw protocolError('amqp:illegal-state', `${body.kind} came on channel ${channel}, which has no session`);
    }
  }

  /** @internal */
  forget(session: SessionEndpoint): void {
    if (session.remoteChannel !== undefined) this.byRemoteChannel.delete(session.remoteChannel);
    if (this.byChannel.delete(session.channel)) this.channels.giveBack(session.channel);
  }

  /** @internal */
  wakeSenders(): void {
    for (const session of this.sessions) {
      if (this.output.isCongested) {
        this.output.starved = true;
        return;
      }
      // Whoever was served goes to the back, so that one busy session cannot keep the others waiting.
      if (this.byChannel.delete(session.channel)) this.byChannel.set(session.channel, session);
      session.outgoing.wakeSenders();
    }
  }

  protected releaseChildren(ending: Ending): void {
    const sessions = this.sessions;
    this.byChannel.clear();
    this.byRemoteChannel.clear();
    runAll(sessions.map((session) => () => session.finish(ending)));
  }

  private onFrameOutsideOpen(body: FrameBody): void {
    if (this.remoteState === 'closed') return;
    // Some peers refuse a connection with a close and no open before it.
    if (body.kind === 'close') return this.onClose(body.error);
    if (body.kind !== 'open') throw protocolError('amqp:illegal-state', `${body.kind} came before open`);
    const maxFrameSize = body.maxFrameSize || Infinity;
    if (maxFrameSize < MIN_MAX_FRAME_SIZE) {
      throw protocolError('amqp:invalid-field', `max-frame-size must be at least ${MIN_MAX_FRAME_SIZE}`);
    }
    this.output.maxFrameSize = maxFrameSize;
    this.remote = body;
    this.remoteState = 'open';
    this.handler.onOpen?.();
  }

  private onClose(error: ErrorCondition | undefined): void {
    this.remoteState = 'closed';
    this.close();
    this.finish({ scope: 'connection', by: 'peer', error });
  }

  private onBegin(channel: number, begin: Begin): void {
    if (this.localState === 'closed') return;
    if (channel > this.localChannelMax || this.byRemoteChannel.has(channel)) {
      throw protocolError('amqp:connection:framing-error', `Channel ${channel} is in use or beyond the limit`);
    }
    const isAnswer = begin.remoteChannel !== undefined;
    const session = isAnswer ? this.byChannel.get(begin.remoteChannel!) : this.session();
    if (session?.remoteState !== 'idle')
      throw protocolError('amqp:illegal-state', 'A begin answers no session of ours');
    this.byRemoteChannel.set(channel, session);
    session.onBegin(channel, begin);
    if (isAnswer) return;
    if (this.handler.onSession) this.handler.onSession(session);
    else session.end({ condition: 'amqp:not-allowed', description: 'This peer accepts no sessions' });
  }
}
