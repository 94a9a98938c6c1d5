import { expect, test } from '@jest/globals';
import { BadRequestException, Controller } from '@nestjs/common';
import { EventPattern } from '@nestjs/microservices';
import {
  AcceptOn,
  AmqpConsumer,
  ManualSettlement,
  MessageAlreadySettledError,
  MessageModified,
  MessageNotSettledError,
  MessageRejected,
  MessageReleased,
  ModifyOn,
  RejectOn,
  ReleaseOn,
  Retry,
} from '../../lib/index.js';
import { done, onEvent, startApp } from '../support/app.js';
import { brokerUrl, dataOf, habitsUnderTest, json, put, take, takeAll, unique } from '../support/broker.js';
import { deferred, Log } from '../support/events.js';

const habits = await habitsUnderTest();

class Invalid extends Error {}
class Busy extends Error {}
class VeryBusy extends Busy {}

/** Sends one event to a handler that throws on its first call. */
async function throwOnce(error: unknown, ...decorators) {
  const [url, pattern, calls] = [await brokerUrl(), unique(), new Log()];
  const handle = (_, context) => {
    calls.add({
      attempt: context.getAttempt(),
      deliveryCount: context.getDeliveryCount(),
      message: context.getMessage(),
    });
    if (calls.items.length === 1) throw error;
  };
  const { client, errors, app } = await startApp(url, [onEvent(pattern, handle, ...decorators)]);
  await done(client.emit(pattern, 1));
  const [{ action }] = await errors.count(1);
  if (action === 'release' || action === 'modify' || action === 'retry') await calls.count(2);
  if (action === 'dead-letter') expect((await take(url, `${pattern}.dlq`)).map(dataOf)).toEqual([1]);
  await app.close();
  expect([await takeAll(url, pattern), await takeAll(url, `${pattern}.dlq`)]).toEqual([[], []]);
  expect(errors.items[0].error).toBe(error);
  return { action, calls: calls.items };
}

test.each([
  ['@AcceptOn', new Invalid(), [AcceptOn(Invalid)], 'accept', 1],
  ['@RejectOn', new Invalid(), [RejectOn(Busy, Invalid)], 'dead-letter', 1],
  ['@ReleaseOn with a predicate', { code: 503 }, [ReleaseOn((error) => error.code === 503)], 'release', 2],
  ['no match', new Busy(), [RejectOn(Invalid), AcceptOn((error) => error.missing.field)], 'retry', 2],
  ['the closest class', new VeryBusy(), [RejectOn(Error), ReleaseOn(Busy), AcceptOn()], 'release', 2],
  [
    'the closest class, in the other order',
    new VeryBusy(),
    [AcceptOn(), ReleaseOn(Busy), RejectOn(Error)],
    'release',
    2,
  ],
  ['MessageRejected', new MessageRejected('bad'), [AcceptOn()], 'dead-letter', 1],
  ['MessageRejected with info that cannot be sent', new MessageRejected({ info: { f() {} } }), [], 'dead-letter', 1],
  ['MessageReleased', new MessageReleased(), [], 'release', 2],
  ['a validation failure', new BadRequestException(['id must be a number']), [], 'dead-letter', 1],
  ['a thrown undefined', undefined, [], 'retry', 2],
])('%s', async (_, error, decorators, action, callCount) => {
  const result = await throwOnce(error, ...decorators);
  expect([result.action, result.calls.length]).toEqual([action, callCount]);
});

test.each([
  ['@ModifyOn', new Busy(), [ModifyOn(Busy, { annotations: { 'x-opt-why': 'busy' } })]],
  ['MessageModified', new MessageModified({ annotations: { 'x-opt-why': 'busy' } }), []],
])('%s has the broker count the delivery, and keep the note if it can', async (_, error, decorators) => {
  const { calls } = await throwOnce(error, ...decorators);
  expect(calls[1]).toMatchObject({ attempt: 1, deliveryCount: 1 });
  if (habits.keepsModifyAnnotations) expect(calls[1].message.messageAnnotations).toMatchObject({ 'x-opt-why': 'busy' });
});

test('undeliverableHere leaves a message to other consumers, or else dead-letters it', async () => {
  const [url, pattern] = [await brokerUrl(), unique()];
  const modified = deferred();
  const { client } = await startApp(url, [
    onEvent(pattern, (_, context) => context.modify({ undeliverableHere: true }).then(modified.resolve)),
  ]);
  await done(client.emit(pattern, 1));
  await modified.promise;
  expect((await take(url, habits.deadLettersUndeliverable ? `${pattern}.dlq` : pattern)).map(dataOf)).toEqual([1]);
});

test('by default a handler gets three attempts, each with a fresh payload, and then the message is dead-lettered', async () => {
  const [url, pattern, seen] = [await brokerUrl(), unique(), new Log()];
  const handle = (data) => {
    seen.add(data.n++);
    throw new Error('always');
  };
  const { client, errors, server } = await startApp(url, [onEvent(pattern, handle)], { retry: undefined });
  await done(client.emit(pattern, { n: 0 }));
  expect((await take(url, `${pattern}.dlq`)).map(dataOf)).toEqual([{ n: 0 }]);
  expect(seen.items).toEqual([0, 0, 0]);
  const [first, second, third] = await errors.count(3);
  expect([first, second, third].map(({ action, attempt }) => [action, attempt])).toEqual([
    ['retry', 1],
    ['retry', 2],
    ['dead-letter', 3],
  ]);
  expect(first).toMatchObject({ scope: 'handler', pattern, connection: 'default', message: { subject: pattern } });
  expect([first.retryIn! >= 50 && first.retryIn! <= 100, second.retryIn! >= 100 && second.retryIn! <= 200]).toEqual([
    true,
    true,
  ]);
  expect(server.stats()[pattern]).toMatchObject({ received: 1, failed: 3, retried: 2, deadLettered: 1, accepted: 0 });
});

test("a controller's decorators apply to its handlers, and a method's win", async () => {
  const [url, a, b] = [await brokerUrl(), unique(), unique()];
  class Base {
    @EventPattern(a)
    inherited() {
      throw new Invalid();
    }
  }
  @AcceptOn(Invalid)
  @Controller()
  class Orders extends Base {
    @RejectOn(Error)
    @EventPattern(b)
    own() {
      throw new Invalid();
    }
  }
  const { client, errors } = await startApp(url, [Orders]);
  await Promise.all([a, b].map((pattern) => done(client.emit(pattern, 1))));
  expect(Object.fromEntries((await errors.count(2)).map(({ pattern, action }) => [pattern, action]))).toEqual({
    [a]: 'accept',
    [b]: 'dead-letter',
  });
  expect(Reflect.getMetadata('microservices:pattern_extras', Base.prototype.inherited)).toEqual({});
});

test('of several handlers only the failed one runs again, and what another decided still holds', async () => {
  const [url, pattern, calls] = [await brokerUrl(), unique(), new Log()];
  const handlers = [
    onEvent(pattern, () => calls.add('fine')),
    onEvent(pattern, () => (calls.add('rejects'), Promise.reject(new Invalid())), RejectOn(Invalid)),
    onEvent(pattern, (_, context) => (calls.add('flaky'), context.getAttempt() < 2 && Promise.reject(new Busy()))),
  ];
  const { client } = await startApp(url, handlers);
  await done(client.emit(pattern, 1));
  await take(url, `${pattern}.dlq`);
  expect(calls.items.sort()).toEqual(['fine', 'flaky', 'flaky', 'rejects']);
});

test('a manual handler may settle later, and only once', async () => {
  const [url, pattern, contexts] = [await brokerUrl(), unique(), new Log()];
  const { client, app, errors } = await startApp(url, [
    onEvent(pattern, (_, context) => contexts.add(context), ManualSettlement()),
  ]);
  for (const n of [1, 2]) await done(client.emit(pattern, n));
  const [first, second] = await contexts.count(2);
  await first.accept();
  await second.reject(new Error('no'));
  expect(() => first.release()).toThrow(MessageAlreadySettledError);
  expect(() => second.accept()).toThrow(MessageAlreadySettledError);
  expect((await take(url, `${pattern}.dlq`)).map(dataOf)).toEqual([2]);
  await app.close();
  expect([await takeAll(url, pattern), errors.items]).toEqual([[], []]);
});

test('a manual handler that never settles is reported, and its message is kept', async () => {
  const [url, pattern] = [await brokerUrl(), unique()];
  const { client, app, errors } = await startApp(url, [onEvent(pattern, () => {}, ManualSettlement({ within: 10 }))]);
  await done(client.emit(pattern, 1));
  const [event] = await errors.count(1);
  expect(event).toMatchObject({ scope: 'settlement', action: 'hold', error: expect.any(MessageNotSettledError) });
  expect((event.error as Error).message).toContain('TestController.handle');
  await app.close();
  expect((await take(url, pattern)).map(dataOf)).toEqual([1]);
});

test('a dead-letter address gets a copy with the reason, and redrive brings it back clean', async () => {
  const [url, pattern, graveyard, seen] = [await brokerUrl(), unique(), unique(), new Log()];
  const handle = (_, context) => {
    seen.add(context.getMessage());
    if (seen.items.length === 1) throw new MessageRejected({ condition: 'shop:no-stock', description: 'Sold out' });
  };
  const { client, errors, server } = await startApp(
    url,
    [onEvent(pattern, handle, AmqpConsumer({ deadLetter: { queue: graveyard } }))],
    { messageDefaults: { ttl: 60_000 } },
  );
  await put(url, pattern, json(1, { messageId: 'm', ttl: 60_000, applicationProperties: { tenant: 'a' } }));
  await errors.count(1);
  const [copy] = await take(url, graveyard);
  expect(copy).toMatchObject({
    messageId: 'm',
    applicationProperties: {
      tenant: 'a',
      'dead-letter-reason': 'shop:no-stock',
      'dead-letter-description': 'Sold out',
    },
  });
  expect(copy.ttl).toBeUndefined();
  await put(url, graveyard, json('stays'), copy);
  const options = { from: { queue: graveyard }, limit: 2, filter: (message) => message.messageId === 'm' };
  expect(await client.redriveDeadLetters(pattern, options)).toBe(1);
  expect((await seen.count(2))[1].applicationProperties).toEqual({ tenant: 'a' });
  expect((await take(url, graveyard)).map(dataOf)).toEqual(['stays']);
  expect(server.stats()[pattern].deadLettered).toBe(1);
});

test('redrive moves a message that fails again only once', async () => {
  const [url, pattern] = [await brokerUrl(), unique()];
  const { client, errors } = await startApp(url, [
    onEvent(pattern, () => Promise.reject(new Error('still')), Retry({ attempts: 1 })),
  ]);
  await done(client.emit(pattern, 1));
  await errors.count(1);
  expect(await client.redriveDeadLetters(pattern, { limit: 2, wait: 10_000 })).toBe(1);
  expect((await take(url, `${pattern}.dlq`)).map(dataOf)).toEqual([1]);
});

test('while the copy cannot be made, the message is held and not dropped', async () => {
  const [url, pattern] = [await brokerUrl(), unique()];
  await put(url, pattern, json(1));
  const handler = onEvent(pattern, () => Promise.reject(new MessageRejected()));
  // Some brokers make any queue that is named, but none takes a message for a wildcard.
  const { errors, app } = await startApp(url, [handler], { deadLetter: { topic: `${pattern}.*` } });
  expect(await errors.find(({ scope }) => scope === 'settlement')).toMatchObject({
    action: 'retry',
    error: { name: 'ConfigurationError' },
  });
  await app.close();
  expect((await take(url, pattern)).map(dataOf)).toEqual([1]);
});

test('a timeout fires the signal, fails the attempt, and bars the late handler from settling', async () => {
  const [url, pattern, aborted] = [await brokerUrl(), unique(), deferred<any>()];
  const handle = (_, context) =>
    new Promise(() => context.signal.addEventListener('abort', () => aborted.resolve(context)));
  const { client, errors } = await startApp(url, [
    onEvent(pattern, handle, AmqpConsumer({ timeout: 20 }), Retry({ attempts: 1 })),
  ]);
  await done(client.emit(pattern, 1));
  const context = await aborted.promise;
  expect(context.signal.reason.name).toBe('HandlerTimeoutError');
  expect(() => context.accept()).toThrow(MessageAlreadySettledError);
  expect((await errors.count(1))[0].action).toBe('dead-letter');
  await take(url, `${pattern}.dlq`);
});
