// What the layers above may use of the client beside its public entry point. None of this is exported by the package.

export { fixMessage, roughSizeOf } from '../codec/message-snapshot.js';
export { ACCEPTED, RELEASED } from '../frames/performatives.js';
export { hasWildcards, matchesTopic } from './address-wildcards.js';
export {
  addressKey,
  deadLetterQueueOf,
  DEFAULT_TOPIC_EXCHANGE,
  describeAddress,
  isQueue,
  isTopic,
  mergeAddresses,
  queueNamed,
  subscriptionQueueOf,
  toNodeAddress,
} from './address.js';
export { EngineDriver } from './connecting/engine-driver.js';
export { BROKER_RULES, resolveOptions, type ConnectionSettings } from './connection-options.js';
export { Connection } from './connection.js';
export { EMBEDDED_PRODUCT, EXISTING_ONLY, parseEmbeddedAddress } from './dialects/embedded.js';
export { exchangeOf, OutcomeAnnotation } from './dialects/rabbitmq-annotations.js';
export { waitingFor } from './errors.js';
export { copyOf, deadLetterCopy, DeadLetterProperty } from './message-copies.js';
export { parseBrokerUrl } from './options/broker-url.js';
export { backoff } from './options/error-policy.js';
export {
  anything,
  callback,
  checkOptions,
  duration,
  either,
  flag,
  integer,
  isObject,
  object,
  oneOf,
  rule,
  shape,
  text,
  withDefaults,
  withMethod,
  type Rules,
} from './options/option-rules.js';
export { conditionOf, modifiedOutcome } from './receiving/outcomes.js';
export { PendingSend, type SendObserver } from './sending/pending-send.js';
export { deadLetterReasonOf, deadLetterTimeOf } from './dead-letter-reason.js';
export { Redrive } from './dead-letters.js';
export { DEAD_LETTER_TIME } from './message-copies.js';
export { QueueWalk } from './queue-walk.js';
export { isSharedSubscription } from './dialects/dialect.js';
