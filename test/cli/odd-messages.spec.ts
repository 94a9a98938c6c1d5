import { gzipSync } from 'node:zlib';
import { expect, test } from '@jest/globals';
import { amqp } from '../../lib/client/index.js';
import { encodeMessage } from '../../lib/engine/index.js';
import { onEvent, onRequest, startApp } from '../support/app.js';
import { json, open, put, startBroker, startPeer } from '../support/broker.js';
import { Log, range } from '../support/events.js';
import { runCommand, startCommand } from './command-process.js';
import { deadLetter, withDeadLetters } from './dead-letter-queue.js';

const HOSTILE = 'a\u001b[2J\u009b31m\u0007\r\n\u007f\u202ez';
const CONTROLS = /[^\P{Cc}\n]|\u202e/u;
const hostileLetter = () =>
  deadLetter(HOSTILE, HOSTILE, HOSTILE, {
    subject: HOSTILE,
    messageAnnotations: { 'x-note': HOSTILE },
    contentType: 'text/plain',
    body: Buffer.from(HOSTILE),
  });

async function withBytes(...payloads: Buffer[]) {
  const letters = await withDeadLetters([]);
  const sender = await (await open(letters.url)).openSender({ queue: `${letters.queue}.dlq` });
  for (const payload of payloads) await sender.sendEncoded(payload);
  return letters;
}

test.each(['list', 'list --json', 'show', 'show --json', 'redrive --dry-run'])(
  "%s prints a message's control characters as escapes",
  async (command) => {
    const [verb, ...args] = command.split(' ');
    const { stdout } = await (await withDeadLetters([hostileLetter()])).run(verb, ...args);
    expect(stdout).toContain('a\\u001b[2J\\u009b31m');
    expect(stdout).not.toMatch(CONTROLS);
  },
);

test('the escapes of --json read back as the text that the message has', async () => {
  const { messages } = await (await withDeadLetters([hostileLetter()])).list();
  expect(messages).toMatchObject([{ id: HOSTILE, pattern: HOSTILE, reason: HOSTILE, description: HOSTILE }]);
});

test('an id with escapes can be copied from the table', async () => {
  const { run, takeIds } = await withDeadLetters([hostileLetter(), deadLetter('b')]);
  const [id] = (await run('list')).stdout.split('\n')[1].split(' ');
  await run('drop', '--yes', '--id', id);
  expect((await takeIds()).dead).toEqual(['b']);
});

test("request prints a reply's control characters as escapes", async () => {
  const { url } = await startBroker();
  await startApp(url, [onRequest('q', () => HOSTILE)]);
  const { stdout } = await runCommand(['request', 'q', '--url', url]);
  expect([JSON.parse(stdout), CONTROLS.test(stdout)]).toEqual([HOSTILE, false]);
});

test("an error prints the broker's control characters as escapes", async () => {
  const peer = await startPeer();
  const { ended } = startCommand(['send', 'q', '--url', peer.url]);
  const script = await peer.accept();
  await script.handshake();
  script.send({ kind: 'close', error: { condition: 'amqp:internal-error', description: HOSTILE } });
  const { code, stderr } = await ended;
  expect([code, stderr.includes('a\\u001b[2J'), CONTROLS.test(stderr)]).toEqual([3, true, false]);
});

test('a message without an id gets one that --id takes', async () => {
  const { list, run } = await withBytes(encodeMessage(json(1)), encodeMessage(json(2)));
  const { id } = (await list()).messages[1];
  expect(JSON.parse((await run('show', id, '--json')).stdout).payload).toBe(2);
});

test('bytes that are no message are shown', async () => {
  const { run } = await withBytes(Buffer.from('junk'));
  expect(JSON.parse((await run('show', '--json')).stdout)).toMatchObject({
    reason: 'unreadable',
    message: { body: { base64: btoa('junk') } },
  });
});

test('redrive leaves bytes that are no message, moves the rest, and ends with 8', async () => {
  const { run, list } = await withBytes(Buffer.from('junk'), encodeMessage(deadLetter('a')));
  const { code, stdout } = await run('redrive', '--json');
  expect([code, JSON.parse(stdout), (await list()).reasons]).toMatchObject([8, { moved: 1 }, { unreadable: 1 }]);
});

test('redrive leaves a dead letter whose copy is too large, moves the rest, and ends with 8', async () => {
  const { url } = await startBroker({ maxMessageSize: 1000 });
  await put(url, 'q.dlq', { messageId: 'a', body: Buffer.alloc(950) }, json(1));
  await (await open(url)).openSender({ queue: 'q' });
  const { code, stdout } = await runCommand(['dead-letters', 'redrive', 'q', '--json', '--url', url]);
  expect([code, JSON.parse(stdout)]).toMatchObject([8, { moved: 1, unreadable: 1 }]);
});

test.each([
  ['a compressed payload', { contentEncoding: 'gzip', body: gzipSync('[1]') }, { payload: [1] }],
  ['broken JSON', { body: Buffer.from('{') }, { payloadError: expect.stringContaining('not valid JSON') }],
  [
    'values that JSON lacks',
    {
      body: new Map<unknown, unknown>([
        [amqp.int(1), true],
        ['1', NaN],
      ]),
    },
    {
      message: {
        body: [
          [1, true],
          ['1', 'NaN'],
        ],
      },
    },
  ],
])('show --json has %s', async (_, fields, view) => {
  const { run } = await withDeadLetters([deadLetter('a', 'x:y', 'why', fields)]);
  expect(JSON.parse((await run('show', '--json')).stdout)).toMatchObject(view);
});

test('show --json keeps the digits of a large integer', async () => {
  const { run } = await withDeadLetters([
    deadLetter('a', 'x:y', 'why', { body: Buffer.from('[12345678901234567891]') }),
  ]);
  expect((await run('show', '--json')).stdout).toContain('"payload":[12345678901234567891]');
});

const TIME = new Date('2020-01-02T03:04:05Z');

test.each([
  [
    "RabbitMQ's x-death",
    { messageAnnotations: { 'x-death': [{ reason: 'maxlen', queue: 'q', time: TIME }] } },
    { reason: 'maxlen', source: 'q' },
  ],
  [
    "Artemis's expiry",
    { messageAnnotations: { 'x-opt-ACTUAL-EXPIRY': BigInt(TIME.getTime()), 'x-opt-ORIG-QUEUE': 'q' } },
    { reason: 'expired', source: 'q' },
  ],
  [
    "Service Bus's properties",
    {
      applicationProperties: { DeadLetterReason: 'TTLExpiredException', DeadLetterErrorDescription: 'Too old' },
      messageAnnotations: { 'x-opt-enqueued-time': TIME },
    },
    { reason: 'TTLExpiredException', description: 'Too old' },
  ],
])('list reads %s', async (_, fields, summary) => {
  const { messages } = await (await withDeadLetters([json(1, fields)])).list();
  expect(messages).toMatchObject([{ ...summary, time: TIME.toISOString() }]);
});

test('reasons beyond the first hundred are counted together', async () => {
  const { reasons } = await (await withDeadLetters(range(130).map((n) => deadLetter(`m${n}`, `x:${n}`)))).list();
  expect([Object.keys(reasons).length, reasons['(other)']]).toEqual([101, 30]);
});

test('redrive --subscription reaches that subscription, and no other', async () => {
  const [broker, seen] = [await startBroker(), new Log()];
  const subscribe = (subscription) =>
    startApp(broker.url, [onEvent('orders', seen.add)], { addresses: { orders: { topic: 'shop', subscription } } });
  await Promise.all(['billing', 'audit'].map(subscribe));
  await withDeadLetters([deadLetter('a')], broker.url, 'shop.billing');
  await runCommand(['dead-letters', 'redrive', 'shop', '--subscription', 'billing', '--url', broker.url]);
  expect([await seen.count(1), broker.messages('shop.audit')]).toEqual([[{ id: 'a' }], []]);
});
