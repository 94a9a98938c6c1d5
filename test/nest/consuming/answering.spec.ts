import { expect, test } from '@jest/globals';
import {
  ClassSerializerInterceptor,
  SerializeOptions,
  StandardSchemaSerializerInterceptor,
  UseInterceptors,
} from '@nestjs/common';
import { Exclude, Expose } from 'class-transformer';
import { z } from 'zod';
import { AmqpRecord } from '../../../lib/index.js';
import { done, onEvent, onRequest, startApp, startClient } from '../../support/app.js';
import { dataOf, json, put, startBroker, take } from '../../support/broker.js';
import { deferred } from '../../support/events.js';

const subscribed = (subscription) => ({ defaultAddress: { topic: 't', subscription } });

test.each([
  ['returns a value', (ran) => onEvent('p', () => (ran(), 'audited'))],
  ['throws', () => onEvent('p', () => Promise.reject(new Error('no')))],
  ['has no handler for the subject', () => onRequest('other', () => 'other')],
])("a topic's other subscriber does not answer a request when it %s", async (_, bystander) => {
  const [{ url }, settled, ran] = [await startBroker(), deferred(), deferred()];
  await startApp(url, [onRequest('p', () => settled.promise.then(() => 'the answer'))], subscribed('worker'));
  const { errors, app } = await startApp(url, [bystander(ran.resolve)], {
    ...subscribed('audit'),
    retry: { attempts: 1 },
  });
  const answer = done(startClient(url, { defaultAddress: { topic: 't' } }).send('p', 1));
  await Promise.race([ran.promise, errors.count(1)]);
  await app.close();
  settled.resolve();
  expect(await answer).toBe('the answer');
});

test('an event handler on a queue answers, since nobody else could', async () => {
  const { client } = await startApp((await startBroker()).url, [onEvent('p', () => 'done')]);
  expect(await done(client.send('p', 1))).toBe('done');
});

class User {
  @Expose() name = 'Ada';
  @Exclude() password = 'hunter2';
}

test.each([
  ['ClassSerializerInterceptor', ClassSerializerInterceptor, {}],
  ['one that keeps only what is exposed', ClassSerializerInterceptor, { type: User, excludeExtraneousValues: true }],
  [
    'StandardSchemaSerializerInterceptor',
    StandardSchemaSerializerInterceptor,
    { schema: z.object({ name: z.string() }) },
  ],
])('a record passes %s with its options, and its data is serialized', async (_, interceptor, options) => {
  const { url } = await startBroker();
  const reply = () => new AmqpRecord(new User(), { applicationProperties: { trace: 'x' } });
  await startApp(url, [onRequest('p', reply, UseInterceptors(interceptor), SerializeOptions(options))]);
  await put(url, 'replies');
  await put(url, 'p', json(1, { replyTo: 'replies' }));
  const [message] = await take(url, 'replies');
  expect([dataOf(message), message.applicationProperties]).toEqual([{ name: 'Ada' }, { trace: 'x' }]);
});
