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
export type { Credentials } from './broker-url.js';
export { connect, type Connection } from './connection.js';
export { redriveDeadLetters, type RedriveOptions } from './dead-letters.js';
export type { AcceptOptions, Delivery, ModifyOptions } from './delivery.js';
export type { DialectChoice, DialectName } from './dialects/detect.js';
export {
  Dialect,
  type DialectContext,
  type DialectFeatures,
  type LinkPlan,
  type ScheduledMessage,
  type SourcePlan,
} from './dialects/dialect.js';
export type { TokenCredential } from './dialects/service-bus-credentials.js';
export type { ErrorAction, ErrorPolicy, ErrorRule } from './error-policy.js';
export {
  ClosedError,
  ConfigurationError,
  ConnectionClosedError,
  ConnectionRedirectError,
  DeliveryLostError,
  LinkError,
  LinkRedirectError,
  MessageAlreadySettledError,
  MessageTooLargeError,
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
export type { CloseLinkOptions, Link, LinkState } from './link.js';
export type { BrokerOptions, ConnectionErrorEvent, ConnectionState, ConnectOptions } from './options.js';
export type { SendOptions } from './pending-send.js';
export type { Receiver, ReceiverOptions } from './receiver.js';
export type { Sender, SenderOptions, SendStreamOptions } from './sender.js';
export type { Transaction, TransactionState } from './transaction.js';
export type { WaitOptions } from './waiting.js';
