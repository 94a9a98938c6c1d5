import { brand } from './brand.js';
import { tryReading } from './printable.js';

/** An AMQP error as it travels between peers. */
export interface ErrorCondition {
  /** A symbolic name, such as `amqp:not-found`. */
  condition: string;
  description?: string;
  info?: Record<string, unknown>;
}

/** What an {@link AmqpError} is made from, beside its message. */
export interface AmqpErrorDetails extends Partial<ErrorCondition> {
  cause?: unknown;
}

/** The base of every error of this package. `condition`, `description` and `info` are the peer's when it sent them. */
export class AmqpError extends Error {
  readonly condition: string | undefined;
  readonly description: string | undefined;
  readonly info: Record<string, unknown> | undefined;
  /** The code of the system error behind this one, such as `ECONNREFUSED`. */
  readonly code: string | undefined;

  constructor(message: string, details: AmqpErrorDetails = {}) {
    super(message, details.cause === undefined ? undefined : { cause: details.cause });
    this.condition = details.condition;
    this.description = details.description;
    this.info = details.info;
    const code = tryReading(() => (details.cause as { code?: unknown } | null | undefined)?.code);
    this.code = typeof code === 'string' ? code : undefined;
  }
}

/** Names and brands error classes. The keys are the names, so that they survive a minifier. */
export function registerErrors(types: Record<string, { prototype: Error }>): void {
  for (const [name, type] of Object.entries(types)) {
    Object.defineProperty(type.prototype, 'name', { value: name, writable: true, configurable: true });
    brand(type, name);
  }
}

/** Bytes are not what they claim to be: valid AMQP, or a payload of the declared content type. */
export class DecodeError extends AmqpError {
  constructor(message: string, details?: AmqpErrorDetails) {
    super(message, { condition: 'amqp:decode-error', ...details });
  }
}

/** A value cannot be written as AMQP, or a payload as JSON. */
export class EncodeError extends AmqpError {}

registerErrors({ AmqpError, DecodeError, EncodeError });
