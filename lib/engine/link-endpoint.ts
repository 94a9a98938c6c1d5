import type { ErrorCondition } from '../codec/errors.js';
import type { Attach, Detach, Flow, Role } from '../frames/performatives.js';
import { Endpoint, type EndpointHandler } from './endpoint.js';
import type { ReceiverLink } from './receiver-link.js';
import type { SenderLink } from './sender-link.js';
import type { SessionEndpoint } from './session-endpoint.js';

/** The fields of this side's attach frame. */
export type AttachFields = Omit<Attach, 'kind' | 'name' | 'handle' | 'role'>;

/** The largest message that an attach allows, in bytes. Zero, like no value, means no limit. */
export function sizeLimitOf(attach: AttachFields | undefined): number {
  return Number(attach?.maxMessageSize || Infinity);
}

/** What sending and receiving links share. */
export abstract class LinkEndpoint<Handler extends EndpointHandler> extends Endpoint<Handler, Attach> {
  abstract readonly role: Role;
  /** What this side attached with. */
  local: AttachFields | undefined = undefined;
  /** How many more messages the sender may send. */
  credit = 0;
  deliveryCount = 0;
  /** Whether the receiver has asked for the credit to be used up or given back. */
  isDraining = false;
  /** Whether the peer's detach closed the link, rather than leaving its terminus for later. */
  closedByPeer = false;

  /** @internal */
  constructor(
    readonly session: SessionEndpoint,
    readonly name: string,
    readonly handle: number,
  ) {
    super();
  }

  /** Whether the peer answered without the terminus that is its to provide. Its detach, with the reason, follows. */
  get isRefused(): boolean {
    return this.remote !== undefined && !(this.role === 'sender' ? this.remote.target : this.remote.source);
  }

  /**
   * Sends the attach frame. Throws IllegalStateError if it has been called or the endpoint has ended, and EncodeError
   * for a field that cannot be written.
   */
  attach(fields: AttachFields): void {
    this.requireIdle();
    const { name, handle, role } = this;
    const initialDeliveryCount = role === 'sender' ? (fields.initialDeliveryCount ?? 0) : undefined;
    try {
      this.session.write({ ...fields, kind: 'attach', name, handle, role, initialDeliveryCount });
    } catch (error) {
      if (!this.remote) this.leaveSession();
      throw error;
    }
    this.deliveryCount = initialDeliveryCount ?? this.deliveryCount;
    this.local = fields;
    this.localState = 'open';
  }

  /** Closes the link for good. On a link that the peer offered and this side has not attached, it is a refusal. */
  close(error?: ErrorCondition): void {
    this.sendDetach(true, error);
  }

  /** Detaches the link and leaves its terminus, such as a durable subscription, in place. */
  detach(error?: ErrorCondition): void {
    this.sendDetach(false, error);
  }

  /** @internal */
  onAttach(attach: Attach): void {
    this.remote = attach;
    this.remoteState = 'open';
    if (this.localState === 'open') this.handler.onOpen?.();
  }

  /** @internal */
  onDetach({ closed = false, error }: Detach): void {
    this.remoteState = 'closed';
    this.closedByPeer = closed;
    this.sendDetach(closed, undefined);
    this.leaveSession();
    this.finish({ scope: 'link', by: 'peer', error });
  }

  /** @internal */
  abstract onFlow(flow: Flow): void;

  /** Ends the link for a fault of the peer, without waiting for its answer. */
  protected fault(condition: string, description: string): void {
    // A closing detach would delete a durable subscription along with its messages.
    this.sendDetach(this.local?.source?.expiryPolicy !== 'never', { condition, description });
    this.finish({ scope: 'link', by: 'local', error: { condition, description } });
  }

  private leaveSession(): void {
    this.session.forget(this as unknown as SenderLink | ReceiverLink);
  }

  private sendDetach(closed: boolean, error: ErrorCondition | undefined): void {
    if (this.localState === 'closed') return;
    if (this.localState === 'idle') this.attach({});
    this.session.write({ kind: 'detach', handle: this.handle, closed, error });
    this.localState = 'closed';
  }
}
