import { PATTERN_EXTRAS_METADATA, PATTERN_HANDLER_METADATA } from '@nestjs/microservices/constants.js';
import type { RetryOptions } from '../amqp.options.js';
import type { Verdict } from '../consuming/verdict.js';
import type { Contract } from '../contracts/contract.js';
import type { TransactionalOptions } from '../transactions/transaction-scope.js';
import type { AmqpConsumerOptions, ManualSettlementOptions } from './consumer.decorators.js';
import type { ErrorMatcher } from './settlement.decorators.js';

/** The key under which the decorators' notes travel to the server, among a pattern's extras. */
const KEY = 'nestjs-amqp10';

/** What one decorator says. */
export interface Directive {
  handle?: { contract: Contract; batch: AmqpConsumerOptions['batch'] };
  consumer?: AmqpConsumerOptions;
  retry?: RetryOptions;
  manual?: ManualSettlementOptions;
  transactional?: TransactionalOptions;
  on?: { matchers: ErrorMatcher[]; verdictFor(error: unknown): Verdict };
}

export interface Note extends Directive {
  decorator: string;
  isOnController: boolean;
  /** `Controller.method` */
  handlerName: string;
}

/** A decorator for a handler, or for all handlers that a controller has. */
export type HandlerDecorator = ClassDecorator & MethodDecorator;

type Method = (...args: unknown[]) => unknown;

export function notesIn(extras: Record<string, unknown> | undefined): readonly Note[] {
  return (extras?.[KEY] as Note[] | undefined) ?? [];
}

export function handlerDecorator(decorator: string, directive: Directive): HandlerDecorator {
  return (target: object, key?: string | symbol, descriptor?: PropertyDescriptor): void => {
    const isOnController = !descriptor;
    const prototype = isOnController ? (target as { prototype: object }).prototype : target;
    const methods = descriptor ? [[String(key), descriptor.value as Method] as const] : handlersOf(prototype);
    for (const [name, method] of methods) {
      // The pattern decorators merge with these extras, so the order of the two does not matter.
      const extras = Reflect.getMetadata(PATTERN_EXTRAS_METADATA, method) as Record<string, unknown> | undefined;
      const note: Note = {
        ...directive,
        decorator,
        isOnController,
        handlerName: `${prototype.constructor.name}.${name}`,
      };
      Reflect.defineMetadata(PATTERN_EXTRAS_METADATA, { ...extras, [KEY]: [...notesIn(extras), note] }, method);
    }
  };
}

/** The handlers of a controller by name, inherited ones included. */
export function handlerMethodsOf(prototype: object): Map<string, Method> {
  const methods = new Map<string, unknown>();
  for (let level: object | null = prototype; level; level = Object.getPrototypeOf(level) as object | null) {
    for (const [name, { value }] of Object.entries(Object.getOwnPropertyDescriptors(level))) {
      if (!methods.has(name)) methods.set(name, value);
    }
  }
  const isHandler = (entry: [string, unknown]): entry is [string, Method] =>
    typeof entry[1] === 'function' && Reflect.hasMetadata(PATTERN_HANDLER_METADATA, entry[1]);
  return new Map([...methods].filter(isHandler));
}

/** An inherited handler gets an override, so that a note on it does not reach the base class's other heirs. */
function handlersOf(prototype: object): (readonly [string, Method])[] {
  return [...handlerMethodsOf(prototype)].map(([name, method]) => {
    if (Object.hasOwn(prototype, name)) return [name, method];
    const override = function (this: unknown, ...args: unknown[]): unknown {
      return method.apply(this, args);
    };
    Object.defineProperty(override, 'name', { value: name });
    for (const key of Reflect.getMetadataKeys(method))
      Reflect.defineMetadata(key, Reflect.getMetadata(key, method), override);
    Object.defineProperty(prototype, name, { value: override, writable: true, configurable: true });
    return [name, override];
  });
}
