import type { ErrorCondition } from '../codec/errors.js';
import type { Attach, Begin, Detach, Extensions, Flow, FrameBody, Performative } from '../frames/performatives.js';
import type { ConnectionEndpoint } from './connection-endpoint.js';
import { Endpoint, type Ending, type EndpointHandler } from './endpoint.js';
import { IllegalStateError, protocolError } from './errors.js';
import { NumberPool } from './number-pool.js';
import { ReceiverLink } from './receiver-link.js';
import { runAll } from './run-all.js';
import { SenderLink } from './sender-link.js';
import { SessionIncoming } from './session-incoming.js';
import { SessionOutgoing } from './session-outgoing.js';

const DEFAULT_HANDLE_MAX = 0xffff;
/** This side never limits itself, but some peers read the field as a signed number. */
const OUTGOING_WINDOW = 0x7fffffff;

type Link = SenderLink | ReceiverLink;

/** The events of a session. A link that the peer attaches and no handler takes is refused. */
export interface SessionHandler extends EndpointHandler {
  /** The peer attached as a receiver. Answer with `attach` or `detach`. */
  onSender?(link: SenderLink): void;
  /** The peer attached as a sender. */
  onReceiver?(link: ReceiverLink): void;
  /** The peer attached as a transaction controller. */
  onCoordinator?(link: ReceiverLink): void;
}

/** The fields of this side's begin frame. */
export interface BeginFields extends Extensions {
  /** How many transfer frames the peer may send ahead. Default: 16,384. */
  incomingWindow?: number;
  /** The first transfer id and delivery id. Default: 0. */
  nextOutgoingId?: number;
  /** Default: 65,535. */
  handleMax?: number;
}

/** A session: its life cycle and its links. The two directions of its traffic are kept apart. */
export class SessionEndpoint extends Endpoint<SessionHandler, Begin> {
  remoteChannel: number | undefined = undefined;
  /** Whether an attach was unanswered when the session ended. Some peers refuse a link that way. */
  endedDuringAttach = false;
  /** @internal */
  readonly outgoing: SessionOutgoing;
  /** @internal */
  readonly incoming: SessionIncoming;
  private localHandleMax = DEFAULT_HANDLE_MAX;
  private readonly handles = new NumberPool();
  private readonly byHandle = new Map<number, Link>();
  private readonly byRemoteHandle = new Map<number, Link>();

  /** @internal */
  constructor(
    readonly connection: ConnectionEndpoint,
    readonly channel: number,
  ) {
    super();
    this.outgoing = new SessionOutgoing(this, connection.output);
    this.incoming = new SessionIncoming(this, connection.output);
  }

  /** The links that hold a handle. */
  get links(): Link[] {
    return [...this.byHandle.values()];
  }

  /** How many more links both sides' limits allow. */
  get freeHandles(): number {
    return this.handleMax + 1 - this.handles.inUse;
  }

  private get handleMax(): number {
    return Math.min(this.localHandleMax, this.remote?.handleMax ?? DEFAULT_HANDLE_MAX);
  }

  /**
   * Sends the begin frame. Throws IllegalStateError if it has been called or the endpoint has ended, and EncodeError
   * for a field that cannot be written.
   */
  begin(fields: BeginFields = {}): void {
    this.requireIdle();
    const { incomingWindow = 16_384, nextOutgoingId = 0, handleMax = DEFAULT_HANDLE_MAX } = fields;
    this.connection.output.write(this.channel, {
      ...fields,
      kind: 'begin',
      remoteChannel: this.remoteChannel,
      nextOutgoingId,
      incomingWindow,
      outgoingWindow: OUTGOING_WINDOW,
      handleMax,
    });
    this.localHandleMax = handleMax;
    this.outgoing.start(nextOutgoingId);
    this.incoming.start(incomingWindow);
    this.localState = 'open';
  }

  /** Sends the end frame, once. */
  end(error?: ErrorCondition): void {
    if (this.localState === 'closed') return;
    if (this.localState === 'idle') this.begin();
    this.write({ kind: 'end', error });
    this.localState = 'closed';
  }

  /**
   * Makes a sending link. Set its handler, then call `attach`. Throws IllegalStateError if the session has ended or
   * has no free handle.
   */
  sender(name: string): SenderLink {
    return this.add(new SenderLink(this, name, this.takeHandle()));
  }

  /** Makes a receiving link. Set its handler, then call `attach`. Throws as `sender` does. */
  receiver(name: string): ReceiverLink {
    return this.add(new ReceiverLink(this, name, this.takeHandle()));
  }

  /** While paused the incoming window is not renewed, which holds back the peer's transfers on every link. */
  setIncomingPaused(isPaused: boolean): void {
    this.incoming.setPaused(isPaused);
  }

  /** @internal Writes a frame after the dispositions and flows that wait to be merged. */
  write(body: Performative): void {
    if (this.localState !== 'open') return;
    this.incoming.flush();
    this.connection.output.write(this.channel, body);
  }

  /** @internal */
  writeFlow(handle?: number, deliveryCount?: number, linkCredit?: number, drain?: boolean): void {
    if (this.localState !== 'open') return;
    this.connection.output.write(this.channel, {
      kind: 'flow',
      nextIncomingId: this.remote ? this.incoming.nextId : undefined,
      incomingWindow: this.incoming.renewWindow(),
      nextOutgoingId: this.outgoing.nextId,
      outgoingWindow: OUTGOING_WINDOW,
      handle,
      deliveryCount,
      linkCredit,
      drain,
    });
  }

  /** @internal Ends the session for a fault of the peer, without waiting for its answer. */
  fault(condition: string, description: string): void {
    this.end({ condition, description });
    this.finish({ scope: 'session', by: 'local', error: { condition, description } });
  }

  /** @internal */
  onBegin(remoteChannel: number, begin: Begin): void {
    this.remoteChannel = remoteChannel;
    this.remote = begin;
    this.remoteState = 'open';
    this.incoming.nextId = begin.nextOutgoingId;
    this.outgoing.onWindow(undefined, begin.incomingWindow);
    if (this.localState === 'open') this.handler.onOpen?.();
  }

  /** @internal */
  onFrame(body: FrameBody, payload: Buffer | undefined): void {
    if (body.kind === 'end') return this.onEnd(body.error);
    if (this.localState === 'closed') return;
    switch (body.kind) {
      case 'transfer': {
        const link = this.linkOf(body.handle);
        if (link?.role === 'sender') return this.fault('amqp:session:errant-link', 'A transfer came from a receiver');
        if (link && this.incoming.countTransfer()) link.onTransfer(body, payload);
        return;
      }
      case 'disposition':
        return body.role === 'receiver' ? this.outgoing.onDisposition(body) : this.incoming.onDisposition(body);
      case 'flow':
        return this.onFlow(body);
      case 'attach':
        return this.onAttach(body);
      case 'detach':
        return this.onDetach(body);
      default:
        throw protocolError('amqp:illegal-state', `Unexpected ${body.kind} frame`);
    }
  }

  /** @internal */
  forget(link: Link): void {
    if (link.remote) this.byRemoteHandle.delete(link.remote.handle);
    if (this.byHandle.delete(link.handle)) this.handles.giveBack(link.handle);
  }

  protected releaseChildren(ending: Ending): void {
    const links = this.links;
    this.endedDuringAttach = links.some((link) => !link.remote || link.isRefused);
    this.byHandle.clear();
    this.byRemoteHandle.clear();
    runAll(links.map((link) => () => link.finish(ending)));
  }

  private takeHandle(): number {
    const handle = this.localState === 'closed' ? undefined : this.handles.take(this.handleMax);
    if (handle !== undefined) return handle;
    const reason = this.localState === 'closed' ? 'has ended' : `uses all of its ${this.handleMax + 1} handles`;
    throw new IllegalStateError(`The session ${reason}`, { condition: 'amqp:resource-limit-exceeded' });
  }

  private add<Added extends Link>(link: Added): Added {
    this.byHandle.set(link.handle, link);
    return link;
  }

  private linkOf(handle: number): Link | undefined {
    const link = this.byRemoteHandle.get(handle);
    if (!link) this.fault('amqp:session:unattached-handle', `No link has the handle ${handle}`);
    return link;
  }

  private onEnd(error: ErrorCondition | undefined): void {
    this.remoteState = 'closed';
    this.end();
    this.connection.forget(this);
    this.finish({ scope: 'session', by: 'peer', error });
  }

  private onFlow(flow: Flow): void {
    const wasShut = this.outgoing.onWindow(flow.nextIncomingId, flow.incomingWindow);
    if (flow.handle !== undefined) this.linkOf(flow.handle)?.onFlow(flow);
    else if (flow.echo) this.writeFlow();
    if (wasShut) this.outgoing.wakeSenders();
  }

  private onAttach(attach: Attach): void {
    if (attach.handle > this.localHandleMax) {
      throw protocolError('amqp:connection:framing-error', `Handle ${attach.handle} is beyond the limit`);
    }
    if (this.byRemoteHandle.has(attach.handle)) {
      return this.fault('amqp:session:handle-in-use', `Handle ${attach.handle} is in use`);
    }
    const ours = this.links.find(({ name, role, remote }) => !remote && name === attach.name && role !== attach.role);
    const link = ours ?? (attach.role === 'sender' ? this.receiver(attach.name) : this.sender(attach.name));
    this.byRemoteHandle.set(attach.handle, link);
    link.onAttach(attach);
    if (!ours) this.offer(link, attach);
  }

  private offer(link: Link, attach: Attach): void {
    const { handler } = this;
    const isCoordinator = attach.target?.kind === 'coordinator';
    if (link.role === 'sender' && handler.onSender) handler.onSender(link);
    else if (link.role === 'receiver' && isCoordinator && handler.onCoordinator) handler.onCoordinator(link);
    else if (link.role === 'receiver' && !isCoordinator && handler.onReceiver) handler.onReceiver(link);
    else link.close({ condition: 'amqp:not-implemented', description: 'This peer accepts no such link' });
  }

  private onDetach(detach: Detach): void {
    this.linkOf(detach.handle)?.onDetach(detach);
  }
}
