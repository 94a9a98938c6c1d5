import { createInterface } from 'node:readline';
import { PassThrough, Readable } from 'node:stream';
import { expect, jest, test } from '@jest/globals';
import { open, startBroker } from '../../support/broker.js';
import { failureOf } from '../../support/events.js';

/** A sender whose link is taken by a stream, until `bodyOfNext` ends that. */
async function busySender() {
  const connection = await open((await startBroker()).url);
  const sender = await connection.openSender('q');
  const ahead = new PassThrough();
  const sent = sender.sendStream({}, ahead);
  const bodyOfNext = async () => {
    // Its round trip gives the waiting source the time to flow.
    const receiver = await connection.openReceiver('q');
    ahead.end();
    await sent;
    await receiver.receive();
    return String((await receiver.receive())!.message.body);
  };
  return { sender, bodyOfNext };
}

test.each(['before', 'after'])(
  'a waiting stream keeps its body with a data listener from %s the call',
  async (when) => {
    const { sender, bodyOfNext } = await busySender();
    const source = new PassThrough();
    let seen = '';
    const listen = () => source.on('data', (chunk) => (seen += String(chunk)));
    if (when === 'before') listen();
    const sent = sender.sendStream({}, source);
    if (when === 'after') listen();
    source.end('whole');
    expect([await bodyOfNext(), seen]).toEqual(['whole', 'whole']);
    await sent;
  },
);

test('a waiting stream keeps its body when it is resumed, as the output of a child process is at its exit', async () => {
  const { sender, bodyOfNext } = await busySender();
  const source = new PassThrough().end('whole');
  const sent = sender.sendStream({}, source);
  source.resume();
  expect(await bodyOfNext()).toBe('whole');
  await sent;
});

test('a waiting iterable over events misses none', async () => {
  const { sender, bodyOfNext } = await busySender();
  const sent = sender.sendStream({}, createInterface({ input: Readable.from(['a\nb\n']) }));
  expect(await bodyOfNext()).toBe('ab');
  await sent;
});

test('a source that never gets its turn is not read, and is ended', async () => {
  const { sender, bodyOfNext } = await busySender();
  const read = jest.fn(() => Promise.resolve({ value: 'x' }));
  const end = jest.fn(() => Promise.reject(new Error('It cannot end')));
  const stream = new Readable({ read: () => void read() });
  const iterable = { [Symbol.asyncIterator]: () => ({ next: read, return: end }) };
  for (const source of [stream, iterable]) await failureOf(sender.sendStream({}, source, { timeout: 1 }));
  expect([read.mock.calls.length, end.mock.calls.length, stream.destroyed]).toEqual([0, 1, true]);
  await Promise.all([sender.send({ body: 'next' }), bodyOfNext()]);
});
