import { types } from 'node:util';
import * as common from '@nestjs/common';
import { AmqpRecord } from './amqp.record-builder.js';

const INSTALLED = Symbol.for('nestjs-amqp10.recordSerialization');
/** Nest 11 has only the first. */
const INTERCEPTORS = ['ClassSerializerInterceptor', 'StandardSchemaSerializerInterceptor'];

interface Serializing {
  serialize: (this: unknown, response: unknown, ...settings: unknown[]) => unknown;
  [INSTALLED]?: true;
}

/**
 * Nest's serializer interceptors would take a record for the reply itself, and make a plain object of it or strip it to
 * nothing. This has them work on its data. For any other response it changes nothing.
 */
export function keepRecordsThroughSerializers(): void {
  for (const name of INTERCEPTORS) {
    const prototype = (Reflect.get(common, name) as { prototype: Serializing } | undefined)?.prototype;
    if (!prototype || prototype[INSTALLED]) continue;
    const { serialize } = prototype;
    prototype[INSTALLED] = true;
    prototype.serialize = function (response, ...settings) {
      if (!(response instanceof AmqpRecord)) return serialize.call(this, response, ...settings);
      const toRecord = (data: unknown): AmqpRecord => new AmqpRecord(data, response.options);
      const data = serialize.call(this, response.data, ...settings);
      return types.isPromise(data) ? data.then(toRecord) : toRecord(data);
    };
  }
}
