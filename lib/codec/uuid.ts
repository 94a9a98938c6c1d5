import { brand } from './brand.js';
import { EncodeError } from './errors.js';

const UUID_TEXT = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i;

/** An AMQP uuid. It is not a string, so that an id sent as a uuid goes back as one. */
export class Uuid {
  readonly bytes: Buffer;

  constructor(value: string | Uint8Array) {
    if (typeof value === 'string' ? !UUID_TEXT.test(value) : value.length !== 16) {
      throw new EncodeError('A uuid is 16 bytes, or text in the form 123e4567-e89b-12d3-a456-426614174000');
    }
    this.bytes = typeof value === 'string' ? Buffer.from(value.replaceAll('-', ''), 'hex') : Buffer.from(value);
  }

  toString(): string {
    return this.bytes.toString('hex').replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');
  }

  toJSON(): string {
    return this.toString();
  }
}
brand(Uuid, 'Uuid');
