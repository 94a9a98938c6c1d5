import { types } from 'node:util';
import { ConfigurationError } from '../../client/index.js';
import { consumerPrefix, rowIdOf, type RowId } from '../../database/table/row-id.js';
import { ignore } from '../../timing/waiting.js';
import type { Place } from '../address-book.js';
import type { AmqpRuntime } from '../amqp.runtime.js';
import { MissingMessageIdError } from '../errors/outcome.errors.js';
import { databaseOf } from '../transactions/runtime-database.js';
import type { Handler } from './handler.js';
import type { Job } from './job.js';

/** Tells which row stands for a message, for a handler in the mode `database`. */
export class MessageIdentity {
  private constructor(
    private readonly handler: Handler,
    private readonly prefix: string,
  ) {}

  /** `undefined` for a handler in another mode, or in none. Throws ConfigurationError. */
  static of(handler: Handler, pattern: string, place: Place, runtime: AmqpRuntime): MessageIdentity | undefined {
    const { name, transactional } = handler;
    if (transactional?.mode === 'database') {
      databaseOf(runtime, name);
      return new MessageIdentity(handler, consumerPrefix(runtime.name, place.address, pattern));
    }
    if (transactional?.idOf) throw new ConfigurationError(`${name} cannot run: idOf needs the mode 'database'`);
    return undefined;
  }

  get needsPayload(): boolean {
    return this.handler.transactional!.idOf !== undefined;
  }

  /** Throws MissingMessageIdError, or what `idOf` throws. */
  rowOf(job: Job, payload: unknown): RowId {
    const { name, transactional } = this.handler;
    const { idOf } = transactional!;
    const id: unknown = idOf
      ? idOf(payload, job.shownMessage ?? job.delivery.copyMessage())
      : (job.essentials!.messageId ?? job.delivery.readMessageId());
    const row = rowIdOf(this.prefix, id);
    if (row !== undefined) return row;
    // It is not awaited, and its failure must not end the process.
    if (types.isPromise(id)) id.catch(ignore);
    throw new MissingMessageIdError(
      idOf
        ? `The idOf of ${name} gave no id for a message. It must return text, bytes, a whole number or a Uuid, and not an empty one`
        : `A message has no message-id, so ${name} could not tell it from a duplicate. Have its sender set one, or give @AmqpTransactional an idOf`,
    );
  }
}
