import { expect, jest, test } from '@jest/globals';
import { done, onEvent, startApp } from '../../support/app.js';
import { brokerUrl, json, open, unique } from '../../support/broker.js';
import { runCommand } from '../command-process.js';
import { deadLetter, idsUpTo, withDeadLetters } from '../dead-letter-queue.js';

jest.setTimeout(90_000);

const three = () => [deadLetter('a'), deadLetter('b', 'shop:invalid', 'No customer'), deadLetter('c')];

test('list prints a row for each dead letter, and a count for each reason', async () => {
  const creationTime = new Date(Date.now() - 3.5 * 3_600_000);
  const { run, queue } = await withDeadLetters([...three(), json(1, { messageId: 'd', creationTime })]);
  const { code, stdout } = await run('list');
  expect([code, ...stdout.split('\n').map((line) => line.trim().replace(/ {2,}/g, '|'))]).toEqual([
    0,
    'ID|AGE|PATTERN|REASON',
    'a|-|orders|amqp:internal-error: down',
    'b|-|orders|shop:invalid: No customer',
    'c|-|orders|amqp:internal-error: down',
    'd|3h|-|unknown',
    '',
    'COUNT|REASON',
    '2|amqp:internal-error',
    '2|down',
    '1|shop:invalid',
    '1|No customer',
    '1|unknown',
    '',
    `4 dead letters in queue "${queue}.dlq".`,
    '',
  ]);
});

test("list has the time, the pattern and the error of a handler's dead letter", async () => {
  const { url, queue, list } = await withDeadLetters([]);
  const { client } = await startApp(url, [onEvent(queue, () => Promise.reject(new Error('No database')))]);
  const before = Date.now();
  await done(client.emit(queue, 1));
  const watcher = await (await open(url)).openReceiver({ queue: `${queue}.dlq` });
  await watcher.receive();
  await watcher.close();
  const { messages, reasons } = await list();
  expect(messages).toMatchObject([
    { pattern: queue, description: 'No database', source: expect.stringContaining(queue) },
  ]);
  expect(reasons).toEqual({ 'amqp:internal-error': 1 });
  expect(Date.parse(messages[0].time)).toBeGreaterThanOrEqual(before);
});

test('list takes the name of the dead-letter queue too', async () => {
  const { url, queue } = await withDeadLetters(three());
  const { stdout } = await runCommand(['dead-letters', 'list', `${queue}.dlq`, '--json'], { env: { AMQP_URL: url } });
  expect(JSON.parse(stdout).total).toBe(3);
});

test('list --json of an empty queue is a document with no messages', async () => {
  expect(await (await withDeadLetters([])).list()).toMatchObject({ messages: [], total: 0, reasons: {} });
});

test.each([
  ['list', []],
  ['list', ['--limit', '3']],
  ['show', ['m5']],
  ['redrive', ['--dry-run']],
  ['drop', ['--dry-run', '--yes']],
])('%s %j leaves every dead letter in its place', async (verb, args) => {
  const ids = idsUpTo(300);
  const { run, takeIds } = await withDeadLetters(ids.map((id) => deadLetter(id)));
  expect((await run(verb, ...args)).code).toBe(0);
  expect(await takeIds()).toEqual({ moved: [], dead: ids });
});

test('a reader that leaves early, as head does, ends a list in good order', async () => {
  const ids = idsUpTo(2000);
  const { start, takeIds } = await withDeadLetters(ids.map((id) => deadLetter(id)));
  const { child, stdout, ended } = start('list');
  await stdout.count(1);
  child.stdout.destroy();
  expect(await ended).toMatchObject({ code: 0, stderr: expect.not.stringContaining('EPIPE') });
  expect((await takeIds()).dead).toEqual(ids);
});

test("looking does not raise a message's delivery count", async () => {
  const { run } = await withDeadLetters(three());
  await run('list');
  await run('show', 'b');
  expect(JSON.parse((await run('show', 'b', '--json')).stdout).message.deliveryCount ?? 0).toBe(0);
});

test('show prints the fields of a message, and its body as it came', async () => {
  const body = Buffer.from('{"total":12345678901234567890}');
  const { run } = await withDeadLetters([deadLetter('a'), deadLetter('b', 'x:y', 'why', { body, groupId: 'eu' })]);
  const { stdout } = await run('show', 'b');
  expect(stdout).toMatch(/^id: b\npattern: orders\nreason: x:y\ndescription: why\n/);
  expect(stdout).toContain('"groupId": "eu"');
  expect(stdout.endsWith(`\n${body}\n`)).toBe(true);
});

test('show --json has the payload as a handler gets it, and the bytes', async () => {
  const { run } = await withDeadLetters(three());
  expect(JSON.parse((await run('show', '--reason', 'customer', '--json')).stdout)).toMatchObject({
    id: 'b',
    payload: { id: 'b' },
    message: { contentType: 'application/json', body: { base64: btoa('{"id":"b"}') } },
  });
});

test('show ends with 4 for an id that is not there', async () => {
  const { run } = await withDeadLetters(three());
  expect(await run('show', 'z')).toMatchObject({ code: 4, stdout: '', stderr: expect.stringContaining('the id "z"') });
});

test('--from reads a shared queue, and leaves out what came from other queues', async () => {
  const [url, queue] = [await brokerUrl(), unique()];
  const from = (id, source) => json(1, { messageId: id, applicationProperties: { 'dead-letter-source': source } });
  const unmarked = [json(1, { messageId: 'c', subject: queue }), json(1, { messageId: 'd', subject: 'other' })];
  const { list } = await withDeadLetters([from('a', queue), from('b', 'other'), ...unmarked], url, queue);
  const idsOf = async (...args) => (await list('--from', `${queue}.dlq`, ...args)).messages.map(({ id }) => id);
  expect([await idsOf(), await idsOf('--any-source')]).toEqual([
    ['a', 'c'],
    ['a', 'b', 'c', 'd'],
  ]);
});
