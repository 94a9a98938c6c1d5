// A settled send gets no outcome, so its last frame is all that a close or a commit can wait for.
import { Readable } from 'node:stream';
import { expect, test } from '@jest/globals';
import { SendError } from '../../../lib/client/index.js';
import { open, startBroker } from '../../support/broker.js';
import { failureOf } from '../../support/events.js';

/** More than one write takes. */
const body = Buffer.alloc(2_000_000);

async function settledSender(options = {}) {
  const broker = await startBroker();
  const connection = await open(broker.url, options);
  return { broker, connection, sender: await connection.openSender('q', { settleMode: 'settled' }) };
}

test.each<[string, (sender: any) => Promise<void>]>([
  ['send', (sender) => sender.send({ body })],
  ['sendStream', (sender) => sender.sendStream({}, Readable.from([body]))],
])('a large %s that has resolved is not cut off by a close', async (_, send) => {
  // This dialect gathers a streamed body, so that its last part is large too.
  const { broker, connection, sender } = await settledSender({ dialect: 'rabbitmq3' });
  await send(sender);
  await connection.close();
  expect(broker.counts('q')!.ready).toBe(1);
});

test('a large message commits with its transaction', async () => {
  const { broker, connection, sender } = await settledSender();
  await connection.transaction((transaction) => sender.send({ body }, { transaction }));
  expect(broker.counts('q')!.ready).toBe(1);
});

test('one whose link ends before its last frame fails', async () => {
  const { sender } = await settledSender();
  const failure = failureOf(sender.send({ body }));
  sender.reattach();
  expect(await failure).toBeInstanceOf(SendError);
});
