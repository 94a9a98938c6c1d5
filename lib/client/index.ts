export { amqp } from '../codec/amqp-values.js';
export { Decimal } from '../codec/decimal.js';
export { Described, type DescribedType } from '../codec/described.js';
export { AmqpError, DecodeError, EncodeError, type ErrorCondition } from '../codec/errors.js';
export type { Message, MessageId } from '../codec/message.js';
export { Uuid } from '../codec/uuid.js';
export { AuthenticationError, ConnectionError, IllegalStateError } from '../engine/errors.js';
export type { SaslMechanism } from '../engine/sasl-mechanisms.js';
export { ProtocolError } from '../frames/errors.js';
export type { DeliveryState, Outcome, Source, Target } from '../frames/performatives.js';

export type { Address, NodeAddress, QueueAddress, RawAddress, TopicAddress } from './address.js';
export type { Credentials, TokenCredential } from './options/credentials.js';
export { connect, type Connection } from './connection.js';
export { redriveDeadLetters, type RedriveOptions } from './dead-letters.js';
export type { AcceptOptions, Delivery } from './receiving/delivery.js';
export type { ModifyOptions } from './receiving/outcomes.js';
export type { DialectChoice, DialectName } from './dialects/detect.js';
export { Dialect, type DialectContext } from './dialects/dialect.js';
export type { DialectFeatures, LinkPlan } from './links/link-plan.js';
export type { SourcePlan } from './receiving/receiving-dialect.js';
export type { ScheduledMessage } from './sending/sending-dialect.js';
export type { ConnectionState } from './options/settings.js';
export type { ErrorAction, ErrorPolicy, ErrorRule } from './options/error-policy.js';
export {
  ClosedError,
  ConfigurationError,
  ConnectionClosedError,
  ConnectionRedirectError,
  DeliveryLostError,
  LinkError,
  LinkRedirectError,
  MessageAlreadySettledError,
  MessageKeepsReturningError,
  MessageTooLargeError,
  RedriveIncompleteError,
  SendBufferFullError,
  SendError,
  SessionError,
  TimeoutError,
  TokenError,
  TransactionError,
  TransactionInDoubtError,
  TransactionRolledBackError,
  UnsupportedError,
} from './errors.js';
export type { CloseLinkOptions, Link, LinkState } from './links/link.js';
export type { BrokerOptions, ConnectionErrorEvent, ConnectOptions } from './connection-options.js';
export type { SendOptions } from './sending/pending-send.js';
export type { ReceiverOptions } from './receiving/receiver-options.js';
export type { Receiver } from './receiving/receiver.js';
export type { Sender, SenderOptions, SendStreamOptions } from './sending/sender.js';
export type { Transaction, TransactionState } from './transactions/transaction.js';
export type { WaitOptions } from '../timing/waiting.js';
