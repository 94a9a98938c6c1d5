import { fireTimersOf } from '../support/package-timers.js';
import { expect, test } from '@jest/globals';
import { NestFactory } from '@nestjs/core';
import { EventPattern, Server } from '@nestjs/microservices';
import { AmqpModule, getAmqpTransportId } from '../../lib/index.js';
import { moduleOf, onEvent, recordingLogger, startApp } from '../support/app.js';
import { startBroker } from '../support/broker.js';
import { later } from '../support/cleanup.js';

const warningsIn = (lines) => lines.items.filter((line) => line.startsWith('warn'));

test.each(['orders.*', 'orders.#', 'orders.>', 'orders/+/paid', 'orders:*'])(
  'the pattern %s without an address is warned of',
  async (pattern) => {
    const { lines } = await startApp((await startBroker()).url, [onEvent(pattern, () => {})]);
    expect(warningsIn(lines)).toEqual([expect.stringContaining(`"${pattern}" has a wildcard but no address`)]);
  },
);

test('a wildcard with an address, and a name that only has such a character, are not warned of', async () => {
  const handlers = ['orders.*', 'c#', 'a+b', { cmd: '*' }].map((pattern) => onEvent(pattern, () => {}));
  const addresses = { 'orders.*': { topic: 'orders.*', subscription: 's' } };
  expect(warningsIn((await startApp((await startBroker()).url, handlers, { addresses })).lines)).toEqual([]);
});

class OtherTransport extends Server {
  listen = (ready) => ready();
  close() {}
  on() {}
  unwrap = () => undefined as never;
}

async function createHttpApp(controllers, microservice?) {
  const { lines, logger } = recordingLogger();
  const root = moduleOf({ imports: [AmqpModule.forRoot({ url: (await startBroker()).url })], controllers });
  const app = await NestFactory.create(root, { logger });
  later(() => app.close());
  if (microservice) app.connectMicroservice(microservice);
  return { app, lines };
}

async function warningsOfHttpApp(controllers, microservice?) {
  const { app, lines } = await createHttpApp(controllers, microservice);
  await app.startAllMicroservices();
  await app.init();
  return warningsIn(lines);
}

const NOT_CONNECTED = [expect.stringMatching(/No microservice is connected for the handler TestController.handle/)];

test('handlers without any microservice are warned of', async () => {
  expect(await warningsOfHttpApp([onEvent('p', () => {})])).toEqual(NOT_CONNECTED);
});

test('a handler that names this transport is warned of when only another is connected', async () => {
  const handler = onEvent('p', () => {}, EventPattern('p', getAmqpTransportId()));
  expect(await warningsOfHttpApp([handler], { strategy: new OtherTransport() })).toEqual(NOT_CONNECTED);
});

test.each([
  ['only sends', () => [[]]],
  ['has connected the microservice', () => [[onEvent('p', () => {})], AmqpModule.microservice()]],
  ['serves its handlers by another transport', () => [[onEvent('p', () => {})], { strategy: new OtherTransport() }]],
])('an application that %s is not warned', async (_, setUp: any) => {
  const [controllers, microservice] = setUp();
  expect(await warningsOfHttpApp(controllers, microservice)).toEqual([]);
});

test('a microservice that is connected but not started is warned of after ten seconds', async () => {
  const { app, lines } = await createHttpApp([onEvent('p', () => {})], AmqpModule.microservice());
  await app.init();
  expect(warningsIn(lines)).toEqual([]);
  fireTimersOf(10_000);
  expect(warningsIn(lines)).toEqual([expect.stringMatching(/connected but not started.*startAllMicroservices/)]);
});

test.each([
  ['is started after the init hooks', () => [onEvent('p', () => {})], (app) => app.startAllMicroservices()],
  ['is closed', () => [onEvent('p', () => {})], (app) => app.close()],
  ['has no handlers', () => [], () => {}],
])('a connected microservice that %s is not warned of', async (_, controllers, next) => {
  const { app, lines } = await createHttpApp(controllers(), AmqpModule.microservice());
  await app.init();
  await next(app);
  fireTimersOf(10_000);
  expect(warningsIn(lines)).toEqual([]);
});
