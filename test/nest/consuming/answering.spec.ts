import { expect, test } from '@jest/globals';
import {
  ClassSerializerInterceptor,
  SerializeOptions,
  StandardSchemaSerializerInterceptor,
  UseInterceptors,
} from '@nestjs/common';
import { Exclude, Expose } from 'class-transformer';
import { z } from 'zod';
import { AmqpRecord, MessageRejected } from '../../../lib/index.js';
import { done, onEvent, onRequest, startApp, startClient } from '../../support/app.js';
import { dataOf, json, put, startBroker, startProxy, take } from '../../support/broker.js';
import { deferred, Log } from '../../support/events.js';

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

test.each([
  ['reject', 'succeeded', () => {}, { deadLettered: 1, accepted: 0 }],
  ['release', 'succeeded', () => {}, { released: 1, accepted: 0 }],
  ['release', 'rejected', () => Promise.reject(new MessageRejected()), { released: 1, deadLettered: 0 }],
  ['accept', 'rejected', () => Promise.reject(new MessageRejected()), { deadLettered: 1, accepted: 0 }],
])('%s() counts while the reply is on its way and another handler has %s', async (settle, _, sibling, counts) => {
  const [outcome, contexts] = [deferred(), new Log()];
  const broker = await startBroker({
    log: (line) => /"p" (accepted|rejected|released)/.test(line) && outcome.resolve(),
  });
  const proxy = await startProxy(broker.url);
  await put(broker.url, 'replies');
  const { server } = await startApp(proxy.url, [
    onEvent('p', (_, context) => contexts.add(context)),
    onEvent('p', sibling),
  ]);
  let late;
  proxy.intercept((frame, from) => {
    if (from !== 'broker' && frame.body?.kind === 'transfer' && !late) {
      server.pause('p');
      late = contexts.items[0][settle]();
    }
    return frame;
  });
  await put(broker.url, 'p', json(1, { replyTo: 'replies' }));
  await outcome.promise;
  expect(server.stats().p).toMatchObject(counts);
});
