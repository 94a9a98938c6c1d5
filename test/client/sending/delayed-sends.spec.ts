import { Readable } from 'node:stream';
import { expect, test } from '@jest/globals';
import {
  ClosedError,
  ConfigurationError,
  Dialect,
  SendBufferFullError,
  TimeoutError,
} from '../../../lib/client/index.js';
import { json, open, startBroker } from '../../support/broker.js';
import { deferred, failureOf, turn } from '../../support/events.js';

const LATER = { delay: 60_000 };

/** A sender whose dialect cannot prepare a delay until `alarm` is resolved. */
async function duringAlarm(options = {}) {
  const alarm = deferred();
  class Blocked extends Dialect {
    override async schedule(message) {
      await alarm.promise;
      return { message };
    }
  }
  const connection = await open((await startBroker()).url, { dialect: (context) => new Blocked(context), ...options });
  return { alarm, sender: await connection.openSender('q') };
}

test('a delayed send ends with its sender', async () => {
  const { sender } = await duringAlarm();
  const failure = failureOf(sender.send(json(1), LATER));
  await sender.close({ timeout: 0 });
  expect(await failure).toBeInstanceOf(ClosedError);
});

test('one that has timed out counts towards the limits for as long as the dialect holds it', async () => {
  const { sender, alarm } = await duringAlarm({ maxBufferedMessages: 1 });
  expect(await failureOf(sender.send(json(1), { ...LATER, timeout: 1 }))).toBeInstanceOf(TimeoutError);
  expect(await failureOf(sender.send(json(2), LATER))).toBeInstanceOf(SendBufferFullError);
  alarm.resolve();
  await turn();
  await sender.send(json(3), LATER);
});

test.each([
  ['a stream', (sender) => sender.sendStream({}, Readable.from(['x']), LATER)],
  ['a batch', (sender) => sender.sendBatch([json(1)], LATER)],
  ['encoded bytes', (sender) => sender.sendEncoded(Buffer.from('00537740', 'hex'), { deliverAt: new Date() })],
  ['a delay that is no number', (sender) => sender.send(json(1), { delay: NaN })],
])('what cannot be delayed is refused rather than sent at once: %s', async (_, send) => {
  const sender = await (await open((await startBroker()).url)).openSender('q');
  expect(await failureOf(send(sender))).toBeInstanceOf(ConfigurationError);
});
