import { expect, jest, test } from '@jest/globals';
import { BadRequestException, Logger, UseFilters } from '@nestjs/common';
import { RpcException } from '@nestjs/microservices';
import { Observable } from 'rxjs';
import { z } from 'zod';
import {
  AcceptOn,
  AmqpConsumer,
  AmqpError,
  CallerGoneError,
  MessageRejected,
  ModifyOn,
  RejectOn,
  Retry,
} from '../../../lib/index.js';
import { createApp, done, onEvent, onRequest, startApp } from '../../support/app.js';
import { put, startBroker } from '../../support/broker.js';
import { failureOf, Log } from '../../support/events.js';

const boom = (): any => {
  throw new Error('boom');
};
const revoked = () => {
  const { proxy, revoke } = Proxy.revocable({}, {});
  revoke();
  return proxy;
};
const circular = () => {
  const problem: any = {};
  return (problem.self = problem);
};

const THROWN: [string, () => unknown][] = [
  ['a validation error with a bigint', () => new BadRequestException([{ minimum: 0n }])],
  ['a validation error with a circle', () => new BadRequestException([circular()])],
  ['an RpcException with a bigint', () => new RpcException({ cents: 1n })],
  ['a revoked proxy', revoked],
  [
    'an error whose getters throw',
    () => Object.defineProperties(new Error(), { message: { get: boom }, stack: { get: boom } }),
  ],
  ['an object without a prototype', () => Object.create(null)],
  ['a symbol', () => Symbol('no')],
  ['a condition that is no symbol', () => ({ condition: 'é'.repeat(200_000), description: 5 })],
  [
    'info whose getter throws',
    () => ({ condition: 'a:b', info: Object.defineProperty({}, 'x', { get: boom, enumerable: true }) }),
  ],
];

test.each(THROWN)('an event that throws %s is dead-lettered', async (_, make) => {
  const broker = await startBroker();
  const handle = () => {
    throw make();
  };
  await startApp(broker.url, [onEvent('p', handle, RejectOn(RangeError), Retry({ attempts: 2 }))], { errorHooks: [] });
  expect(await broker.deliver('p', 1)).toBe('dead-lettered');
});

test.each(THROWN)('a request that throws %s is answered with an error', async (_, make) => {
  const { client } = await startApp((await startBroker()).url, [onRequest('p', () => Promise.reject(make()))]);
  expect(await failureOf(done(client.send('p', 1)))).toMatchObject({ status: 'error' });
});

test.each([
  ['throws before it runs the handler', { onProcess: boom }],
  ['throws after it', { onProcess: (_, run) => run().then(boom) }],
  ['never runs it', { onProcess: async () => {} }],
  ['runs it twice', { onProcess: (_, run) => run().then(run) }],
  ['never ends', { onProcess: (_, run) => new Promise(() => run()) }],
  ['throws on a send', { onSend: boom }],
  ['throws after a send', { onSend: () => boom }],
])('with instrumentation that %s, a request runs once and is answered', async (_, faulty) => {
  let runs = 0;
  const instrumentation = { onSend: () => () => {}, onProcess: (_, run) => run(), ...faulty };
  const { client } = await startApp((await startBroker()).url, [onRequest('p', () => ++runs)], { instrumentation });
  expect([await done(client.send('p', 1)), runs]).toEqual([1, 1]);
});

test("a processing hook that throws does not repeat the handler's work", async () => {
  const [broker, runs] = [await startBroker(), new Log()];
  const { app, server } = await createApp(broker.url, [onEvent('p', runs.add)]);
  server.setOnProcessingEndHook(boom);
  await app.listen();
  expect([await broker.deliver('p', 1), runs.items]).toEqual(['accepted', [1]]);
});

test('a teardown that throws does not keep a timed-out message from being settled', async () => {
  const broker = await startBroker();
  await startApp(broker.url, [onEvent('p', () => new Observable(() => boom), AmqpConsumer({ timeout: 5 }))]);
  expect(await broker.deliver('p', 1)).toBe('dead-lettered');
});

test('a key may hold a bigint', async () => {
  const broker = await startBroker();
  await startApp(broker.url, [onEvent('p', () => {}, AmqpConsumer({ orderBy: () => ({ account: 1n }) }))]);
  expect(await broker.deliver('p', 1)).toBe('accepted');
});

test('objects that differ only in the order of their properties are one key', async () => {
  const [broker, ended] = [await startBroker(), new Log()];
  const handle = ({ id }, context) => (id === 1 && context.getAttempt() === 1 ? boom() : ended.add(id));
  const bodies = [
    { id: 1, key: [{ bank: 1, number: 2 }] },
    { id: 2, key: [{ number: 2, bank: 1 }] },
  ];
  await put(broker.url, 'p', ...bodies.map((body) => ({ body })));
  await startApp(broker.url, [onEvent('p', handle, AmqpConsumer({ orderBy: ({ key }) => key }), Retry({ delay: 50 }))]);
  expect(await ended.count(2)).toEqual([1, 2]);
});

function OldError(this: unknown): any {
  if (!(this instanceof OldError)) return new (OldError as any)();
}

test.each([
  ["Zod's error class", z.ZodError, () => z.string().parse(1)],
  ['a class that needs no new', OldError, () => Promise.reject(OldError.call(undefined))],
])('%s matches its own errors and no others, and is nearer than Error', async (_, type, fail) => {
  const broker = await startBroker();
  const rules = () => [AcceptOn(type as any), RejectOn(Error)];
  await startApp(broker.url, [onEvent('own', fail, ...rules()), onEvent('other', boom, ...rules())]);
  expect([await broker.deliver('own', 1), await broker.deliver('other', 1)]).toEqual(['accepted', 'dead-lettered']);
});

test('the failure of a filter is reported beside the error that it was given', async () => {
  const refusal = new RpcException('no stock');
  const handler = onRequest('p', () => Promise.reject(refusal), UseFilters({ catch: boom }));
  const { client, errors } = await startApp((await startBroker()).url, [handler]);
  expect(await failureOf(done(client.send('p', 1)))).toMatchObject({ message: 'Internal server error' });
  expect(await errors.count(2)).toMatchObject([
    { error: { message: 'boom' }, action: 'none' },
    { error: refusal, action: 'reply' },
  ]);
});

test('a request that is undeliverable here, and so dead-lettered, is answered', async () => {
  const handler = onRequest('p', boom, ModifyOn({ undeliverableHere: true }));
  const { client } = await startApp((await startBroker()).url, [handler]);
  expect(await failureOf(done(client.send('p', 1)))).toMatchObject({ message: 'Internal server error' });
});

test('the RpcException of an event goes to the hooks, and is not logged as well', async () => {
  const [broker, refusal] = [await startBroker(), new RpcException('no stock')];
  const { errors } = await startApp(broker.url, [onEvent('p', () => Promise.reject(refusal), AcceptOn())]);
  const log = jest.spyOn(Logger.prototype, 'error');
  await broker.deliver('p', 1);
  expect(await errors.count(1)).toMatchObject([{ error: refusal }]);
  expect(log).not.toHaveBeenCalled();
  log.mockRestore();
});

test('an async predicate has no message accepted', async () => {
  const broker = await startBroker();
  await startApp(broker.url, [onEvent('p', boom, AcceptOn((async () => false) as any))]);
  expect(await broker.deliver('p', 1)).toBe('dead-lettered');
});

test.each([
  ['its payload', (bytes) => bytes.fill('0')],
  ['its message', (_, context) => context.getMessage().body.fill('0')],
])('what a handler does to %s reaches no sibling, retry or dead letter', async (_, wipe) => {
  const [broker, seen] = [await startBroker(), new Log()];
  const handle = (bytes, context) => (seen.add(String(bytes)), wipe(bytes, context), boom());
  await startApp(broker.url, [onEvent('p', handle), onEvent('p', handle)], { deadLetter: { queue: 'parked' } });
  await broker.deliver('p', Buffer.from('4242'));
  expect(new Set([...seen.items, String(broker.messages('parked')[0].data)])).toEqual(new Set(['4242']));
});

test('what cannot be looked at is no error of this package, and asking does not throw', () => {
  expect([AmqpError, CallerGoneError, MessageRejected].filter((type) => revoked() instanceof type)).toEqual([]);
});

test.each([
  ['throws', boom],
  ['rejects', async () => boom()],
])('a listener that %s is logged, and the next is called', async (_, listener) => {
  const [broker, calls] = [await startBroker(), new Log()];
  const { server, lines } = await startApp(broker.url, [onEvent('p', () => {})]);
  server.on('disconnect', listener);
  server.on('disconnect', () => calls.add('next'));
  broker.disconnectAll();
  expect(await lines.find((line) => line.startsWith('error'))).toBe('error: A listener for disconnect failed: boom');
  expect(calls.items).toEqual(['next']);
});
