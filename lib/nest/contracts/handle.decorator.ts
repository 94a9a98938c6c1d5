import { EventPattern, MessagePattern } from '@nestjs/microservices';
import type { Observable } from 'rxjs';
import { ConfigurationError } from '../../client/index.js';
import { checkOptions, text } from '../../client/internal.js';
import type { AmqpContext } from '../amqp.context.js';
import type { AmqpRecord } from '../amqp.record-builder.js';
import { getAmqpTransportId } from '../amqp.tokens.js';
import { BATCH_RULE, type AmqpConsumerOptions } from '../decorators/consumer.decorators.js';
import { handlerDecorator } from '../decorators/handler-metadata.js';
import { isContract, type Contract, type EventContract, type RequestContract } from './contract.js';

/** Options of {@link Handle}. */
export interface HandleOptions {
  /** The name of the connection that it takes its messages from. Default: every server, as for `@EventPattern`. */
  connection?: string;
}

type Answer<Reply> = Reply | AmqpRecord<Reply>;
type Answers<Reply> = Answer<Reply> | Observable<Answer<Reply>>;

/** A method that takes the payload first, or right after the context. */
export type ContractHandler<Payload, Result> =
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- the other parameters may be of any type
  ((payload: Payload, ...rest: any[]) => Result) | ((context: AmqpContext, payload: Payload, ...rest: any[]) => Result);

/** A decorator that fits only a method with this payload and this result. */
export type HandleDecorator<Payload, Result> = <Method extends ContractHandler<Payload, Result>>(
  target: object,
  key: string | symbol,
  descriptor: TypedPropertyDescriptor<Method>,
) => void;

/** Makes a method the handler of a request. It gets only payloads that match the schema. */
export function Handle<Payload, Reply>(
  contract: RequestContract<unknown, Payload, Reply, unknown>,
  options?: HandleOptions,
): HandleDecorator<Payload, Answers<Reply> | PromiseLike<Answers<Reply>>>;
/** Makes a method the handler of batches of an event. */
export function Handle<Payload>(
  contract: EventContract<unknown, Payload>,
  options: HandleOptions & Required<Pick<AmqpConsumerOptions, 'batch'>>,
): HandleDecorator<Payload[], unknown>;
/** Makes a method a handler of an event. It gets only payloads that match the schema. */
export function Handle<Payload>(
  contract: EventContract<unknown, Payload>,
  options?: HandleOptions,
): HandleDecorator<Payload, unknown>;
export function Handle(
  contract: Contract,
  options: HandleOptions & Pick<AmqpConsumerOptions, 'batch'> = {},
): HandleDecorator<unknown, unknown> {
  if (!isContract(contract)) {
    throw new ConfigurationError(
      '@Handle takes what defineEvent or defineRequest returns. If that is undefined, it may come from a circular import',
    );
  }
  checkOptions(options, { connection: text, batch: BATCH_RULE }, '@Handle');
  const { connection, batch } = options;
  if (batch && batch.size === undefined) throw new ConfigurationError('@Handle.batch.size is missing');
  const transport = connection === undefined ? undefined : getAmqpTransportId(connection);
  const bind =
    contract.kind === 'event'
      ? EventPattern<unknown>(contract.pattern, transport)
      : MessagePattern<unknown>(contract.pattern, transport);
  const note = handlerDecorator('@Handle', { handle: { contract, batch } });
  return (target, key, descriptor) => {
    bind(target, key, descriptor);
    note(target, key, descriptor);
  };
}
