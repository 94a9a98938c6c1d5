import { ConfigurationError } from '../../client/index.js';
import { isObject } from '../../client/internal.js';
import type { AmqpRecord } from '../amqp.record-builder.js';
import { isSchema, type Schema, type SchemaInput, type SchemaOutput } from './schema.js';

/** Marks a contract for both copies of the package. */
const MARK = Symbol.for('nestjs-amqp10.Contract');

/** What `emit`, `send` and `@Handle` accept as a pattern. */
export type ContractPattern = string | Record<string, unknown>;

/** Keeps a contract with the wrong payload from passing for a plain pattern, whose payload may be anything. */
export interface NoPlainPattern<Payload = { 'the payload and the method must be those of the contract': never }> {
  /** For the compiler only. */
  readonly '~asPlainPattern': Payload;
}

/** A pattern and the schema of its payload. `Input` is what is emitted, and `Output` what a handler gets. */
export interface EventContract<Input = unknown, Output = Input> extends NoPlainPattern {
  readonly kind: 'event';
  readonly pattern: ContractPattern;
  readonly payload: Schema;
  /** For the compiler only. */
  readonly '~types': { input: Input; output: Output };
}

/** The same with a reply. `ReplyInput` is what a handler returns, and `ReplyOutput` what its caller gets. */
export interface RequestContract<
  Input = unknown,
  Output = Input,
  ReplyInput = unknown,
  ReplyOutput = ReplyInput,
> extends NoPlainPattern {
  readonly kind: 'request';
  readonly pattern: ContractPattern;
  readonly payload: Schema;
  readonly reply: Schema | undefined;
  /** For the compiler only. */
  readonly '~types': { input: Input; output: Output; replyInput: ReplyInput; replyOutput: ReplyOutput };
}

/** What `defineEvent` or `defineRequest` gives. */
export type Contract = EventContract | RequestContract;

/** What a contract's handler gets, as in `PayloadOf<typeof OrderCreated>`. */
export type PayloadOf<Given extends Contract> = Given['~types']['output'];

/** What a contract's handler answers with. */
export type ReplyOf<Given extends RequestContract> = Given['~types']['replyInput'];

/** What may be sent under a contract. A pattern of type `any` is no contract. */
export type DataFor<Given extends Contract> = 0 extends 1 & Given
  ? never
  : Given['~types']['input'] | AmqpRecord<Given['~types']['input']>;

/** Any value. If it is a contract, `Payload` becomes a type that no payload has. */
// eslint-disable-next-line @typescript-eslint/no-empty-object-type -- with null and undefined, it takes `unknown`
export type PlainPattern<Payload> = NoPlainPattern<Payload> | {} | null | undefined;

/** Defines an event for `emit` and `@Handle`. Throws ConfigurationError for what is no pattern or no schema. */
export function defineEvent<const Payload extends Schema>(
  pattern: ContractPattern,
  payload: Payload,
): EventContract<SchemaInput<Payload>, SchemaOutput<Payload>>;
export function defineEvent(pattern: ContractPattern, payload: Schema): Contract {
  return define('defineEvent', { kind: 'event', pattern, payload }, [payload]);
}

/** Defines a request for `send` and `@Handle`. Throws ConfigurationError for what is no pattern or no schema. */
export function defineRequest<const Payload extends Schema, const Reply extends Schema>(
  pattern: ContractPattern,
  payload: Payload,
  reply: Reply,
): RequestContract<SchemaInput<Payload>, SchemaOutput<Payload>, SchemaInput<Reply>, SchemaOutput<Reply>>;
/** Defines a request whose answer has no value. */
export function defineRequest<const Payload extends Schema>(
  pattern: ContractPattern,
  payload: Payload,
): RequestContract<SchemaInput<Payload>, SchemaOutput<Payload>, void>;
export function defineRequest(pattern: ContractPattern, payload: Schema, ...reply: Schema[]): Contract {
  return define('defineRequest', { kind: 'request', pattern, payload, reply: reply[0] }, [payload, ...reply]);
}

export function isContract(value: unknown): value is Contract {
  return typeof value === 'object' && value !== null && MARK in value;
}

export function wrongMethodFor({ kind, pattern }: Contract): ConfigurationError {
  const [what, method] = kind === 'event' ? ['an event', 'emit'] : ['a request', 'send'];
  return new ConfigurationError(`The contract ${JSON.stringify(pattern)} is ${what}: use client.${method}()`);
}

function define(caller: string, fields: { pattern: unknown; [name: string]: unknown }, schemas: unknown[]): Contract {
  const { pattern } = fields;
  if (!pattern || (typeof pattern !== 'string' && !isObject(pattern)))
    throw new ConfigurationError(`${caller} needs a pattern, which is a string or an object`);
  if (!schemas.every(isSchema)) {
    throw new ConfigurationError(
      `${caller}(${JSON.stringify(pattern)}) takes DTO classes and Standard Schemas. One that is undefined may come from a circular import`,
    );
  }
  return Object.freeze({ ...fields, [MARK]: true }) as unknown as Contract;
}
