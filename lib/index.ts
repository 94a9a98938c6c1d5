export { AmqpClientProxy } from './nest/amqp.client-proxy.js';
export { AmqpContext } from './nest/amqp.context.js';
export type { AmqpInstrumentation, AmqpOperation, AmqpProcessResult } from './nest/amqp.instrumentation.js';
export { AmqpModule, type AmqpModuleAsyncOptions, type AmqpOptionsFactory } from './nest/amqp.module.js';
export type { AmqpOptions, DeadLetterOption, PatternAddress, RetryOptions } from './nest/amqp.options.js';
export { AmqpRecord, AmqpRecordBuilder, type AmqpRecordOptions } from './nest/amqp.record-builder.js';
export type { AmqpEvents, AmqpStatus } from './nest/amqp.runtime.js';
export { AmqpServer } from './nest/amqp.server.js';
export type { AmqpHealth, PatternStats } from './nest/server-health.js';
export { getAmqpClientToken, getAmqpServerToken, getAmqpTransportId, InjectAmqpClient } from './nest/amqp.tokens.js';
export type { AmqpBreakerEvent, BreakerOptions, BreakerState } from './nest/breaker.options.js';
export type { AmqpDelivery, ObserveOptions } from './nest/consuming/delivery-stream.js';
export { ContractError, type ContractStage } from './nest/contracts/contract.error.js';
export {
  defineEvent,
  defineRequest,
  type Contract,
  type EventContract,
  type PayloadOf,
  type ReplyOf,
  type RequestContract,
} from './nest/contracts/contract.js';
export { Handle, type HandleOptions } from './nest/contracts/handle.decorator.js';
export type { Schema, StandardSchema } from './nest/contracts/schema.js';
export {
  AmqpConsumer,
  AmqpRetry,
  AmqpTransactional,
  ManualSettlement,
  Retry,
  type AmqpConsumerOptions,
  type ManualSettlementOptions,
  type RateLimitOptions,
} from './nest/decorators/consumer.decorators.js';
export { AcceptOn, ModifyOn, RejectOn, ReleaseOn, type ErrorMatcher } from './nest/decorators/settlement.decorators.js';
export type { AmqpErrorAction, AmqpErrorEvent, AmqpErrorHook, AmqpErrorScope } from './nest/errors/error-hook.js';
export {
  BreakerOpenError,
  CallerGoneError,
  ConsumerStalledError,
  HandlerTimeoutError,
  MessageModified,
  MessageNotSettledError,
  MessageRejected,
  MessageReleased,
  RequestExpiredError,
  MissingMessageIdError,
  UnknownSubjectError,
} from './nest/errors/outcome.errors.js';
export type { TransactionalOptions, TransactionOptions } from './nest/transactions/transaction-scope.js';

export {
  amqp,
  AmqpError,
  AuthenticationError,
  ClosedError,
  ConfigurationError,
  ConnectionClosedError,
  ConnectionError,
  ConnectionRedirectError,
  DecodeError,
  DeliveryLostError,
  EncodeError,
  LinkError,
  LinkRedirectError,
  MessageAlreadySettledError,
  MessageKeepsReturningError,
  MessageTooLargeError,
  ProtocolError,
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
  Uuid,
  type Address,
  type Connection,
  type ErrorCondition,
  type ErrorPolicy,
  type Message,
  type ModifyOptions,
  type RedriveOptions,
} from './client/index.js';
