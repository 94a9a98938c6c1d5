import type { ErrorCondition } from '../codec/errors.js';

/** A map with symbol keys. */
export type Fields = Record<string, unknown>;
/** Which end of a link an endpoint is. */
export type Role = 'sender' | 'receiver';
/** Whether a sender leaves its deliveries unsettled, settles them as it sends, or chooses for each. */
export type SenderSettleMode = 'unsettled' | 'settled' | 'mixed';
/** Whether a receiver settles at once, or only after the sender has. */
export type ReceiverSettleMode = 'first' | 'second';

/** How a delivery ended. */
export type Outcome =
  | { kind: 'accepted' }
  | { kind: 'rejected'; error?: ErrorCondition }
  | { kind: 'released' }
  | { kind: 'modified'; deliveryFailed?: boolean; undeliverableHere?: boolean; messageAnnotations?: Fields };

/** What one end says about a delivery. */
export type DeliveryState =
  | Outcome
  | { kind: 'received'; sectionNumber: number; sectionOffset: bigint }
  | { kind: 'declared'; txnId: Buffer }
  | { kind: 'transactional-state'; txnId: Buffer; outcome?: Outcome };

export const ACCEPTED: Outcome = Object.freeze({ kind: 'accepted' });
export const RELEASED: Outcome = Object.freeze({ kind: 'released' });

/** What a source and a target have in common. */
export interface Terminus {
  address?: string;
  durable?: 'none' | 'configuration' | 'unsettled-state';
  expiryPolicy?: 'link-detach' | 'session-end' | 'connection-close' | 'never';
  /** Seconds that the terminus outlives the event in `expiryPolicy`. */
  timeout?: number;
  /** Asks the peer to create a node and name it in its answer. */
  dynamic?: boolean;
  dynamicNodeProperties?: Fields;
  capabilities?: string[];
}

/** Where a link's messages come from. */
export interface Source extends Terminus {
  kind?: 'source';
  distributionMode?: string;
  filter?: Fields;
  defaultOutcome?: Outcome;
  outcomes?: string[];
}

/** Where a link's messages go. A transaction coordinator is a target with only capabilities. */
export interface Target extends Terminus {
  kind?: 'target' | 'coordinator';
}

/** What open, begin and attach use to negotiate extensions. */
export interface Extensions {
  offeredCapabilities?: string[];
  desiredCapabilities?: string[];
  properties?: Fields;
}

/** Opens a connection. */
export interface Open extends Extensions {
  kind: 'open';
  containerId: string;
  hostname?: string;
  maxFrameSize?: number;
  channelMax?: number;
  idleTimeOut?: number;
  outgoingLocales?: string[];
  incomingLocales?: string[];
}

/** Begins a session. */
export interface Begin extends Extensions {
  kind: 'begin';
  remoteChannel?: number;
  nextOutgoingId: number;
  incomingWindow: number;
  outgoingWindow: number;
  handleMax?: number;
}

/** Attaches a link. */
export interface Attach extends Extensions {
  kind: 'attach';
  name: string;
  handle: number;
  role: Role;
  sndSettleMode?: SenderSettleMode;
  rcvSettleMode?: ReceiverSettleMode;
  source?: Source;
  target?: Target;
  unsettled?: Map<unknown, unknown>;
  incompleteUnsettled?: boolean;
  initialDeliveryCount?: number;
  maxMessageSize?: bigint;
}

/** Updates a session's windows and, with a handle, a link's credit. */
export interface Flow {
  kind: 'flow';
  nextIncomingId?: number;
  incomingWindow: number;
  nextOutgoingId: number;
  outgoingWindow: number;
  handle?: number;
  deliveryCount?: number;
  linkCredit?: number;
  available?: number;
  drain?: boolean;
  echo?: boolean;
  properties?: Fields;
}

/** Carries a message, or part of one. */
export interface Transfer {
  kind: 'transfer';
  handle: number;
  deliveryId?: number;
  /** A number is written as four bytes, which spares a sender a Buffer for each delivery. */
  deliveryTag?: Buffer | number;
  messageFormat?: number;
  settled?: boolean;
  more?: boolean;
  rcvSettleMode?: ReceiverSettleMode;
  state?: DeliveryState;
  resume?: boolean;
  aborted?: boolean;
  batchable?: boolean;
}

/** Changes the state of a range of deliveries. */
export interface Disposition {
  kind: 'disposition';
  role: Role;
  first: number;
  last?: number;
  settled?: boolean;
  state?: DeliveryState;
  batchable?: boolean;
}

/** Detaches or closes a link. */
export interface Detach {
  kind: 'detach';
  handle: number;
  closed?: boolean;
  error?: ErrorCondition;
}

/** Ends a session. */
export interface End {
  kind: 'end';
  error?: ErrorCondition;
}

/** Closes a connection. */
export interface Close {
  kind: 'close';
  error?: ErrorCondition;
}

/** The body of an AMQP frame. */
export type Performative = Open | Begin | Attach | Flow | Transfer | Disposition | Detach | End | Close;

/** The body of a SASL frame. */
export type SaslFrameBody =
  | { kind: 'sasl-mechanisms'; saslServerMechanisms: string[] }
  | { kind: 'sasl-init'; mechanism: string; initialResponse?: Buffer; hostname?: string }
  | { kind: 'sasl-challenge'; challenge: Buffer }
  | { kind: 'sasl-response'; response: Buffer }
  | { kind: 'sasl-outcome'; code: 'ok' | 'auth' | 'sys' | 'sys-perm' | 'sys-temp'; additionalData?: Buffer };

/** The body of any frame. */
export type FrameBody = Performative | SaslFrameBody;

/** A frame. One without a body only keeps the connection alive. */
export interface Frame {
  channel: number;
  body?: FrameBody;
  /** The message bytes of a transfer. */
  payload?: Buffer;
}

export function isSaslBody(body: FrameBody): body is SaslFrameBody {
  return body.kind.startsWith('sasl-');
}
