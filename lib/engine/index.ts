export { amqp } from '../codec/amqp-values.js';
export type { Chunks } from '../codec/byte-cursor.js';
export { Decimal } from '../codec/decimal.js';
export { Described, type CodecOptions, type DescribedType } from '../codec/described.js';
export { AmqpError, DecodeError, EncodeError, type ErrorCondition } from '../codec/errors.js';
export type { AmqpType } from '../codec/format-codes.js';
export { BATCH_MESSAGE_FORMAT, encodeBatches, unpackBatch } from '../codec/message-batch.js';
export { decodeMessage } from '../codec/message-reader.js';
export { encodedSizeOf, encodeMessage } from '../codec/message-writer.js';
export type { Message, MessageHeader, MessageId, MessageProperties } from '../codec/message.js';
export { amqpTypeOf, mergeEntries, type Typed } from '../codec/typing.js';
export { Uuid } from '../codec/uuid.js';
export { decodeValues, encodeValues, scanMap } from '../codec/values.js';

export { describeFrame } from '../frames/describe-frame.js';
export { ProtocolError } from '../frames/errors.js';
export { FrameReader, type FrameHandler } from '../frames/frame-reader.js';
export { encodeFrame } from '../frames/frame-writer.js';
export type {
  Attach,
  Begin,
  Close,
  DeliveryState,
  Detach,
  Disposition,
  End,
  Flow,
  Frame,
  FrameBody,
  Open,
  Outcome,
  Performative,
  SaslFrameBody,
  Source,
  Target,
  Transfer,
} from '../frames/performatives.js';
export { PROTOCOL_HEADERS, type Protocol } from '../frames/protocol-header.js';

export type { ConnectionEndpoint, ConnectionHandler, OpenFields } from './connection-endpoint.js';
export type { IncomingDelivery, OutgoingDelivery } from './deliveries.js';
export type { Ending, EndpointHandler, EndpointState } from './endpoint.js';
export { Engine, type EngineCounters, type EngineHandler, type EngineOptions } from './engine.js';
export { AuthenticationError, ConnectionError, IllegalStateError } from './errors.js';
export type { AttachFields } from './link-endpoint.js';
export type { Pipeline, PipelineHandler } from './pipeline.js';
export type { ReceiverHandler, ReceiverLink } from './receiver-link.js';
export type { SaslClientOptions, SaslServerOptions, SaslVerdict } from './sasl-exchange.js';
export { saslAnonymous, saslExternal, saslPlain, saslXoauth2, type SaslMechanism } from './sasl-mechanisms.js';
export { saslScramSha256 } from './sasl-scram.js';
export type { SenderHandler, SenderLink, TransferOptions } from './sender-link.js';
export type { BeginFields, SessionEndpoint, SessionHandler } from './session-endpoint.js';
export { TransactionController, type ControlledTransaction } from './transaction-controller.js';
export { TransactionManager, type TransactionalResource } from './transaction-manager.js';
