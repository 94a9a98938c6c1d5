import { expect, jest, test } from '@jest/globals';
import { runCommand } from '../cli/command-process.js';
import { deadLetter, idsUpTo, withDeadLetters } from '../cli/dead-letter-queue.js';
import { brokerUrl, json, manageQueue, open, put, unique } from '../support/broker.js';
import { range } from '../support/events.js';

jest.setTimeout(180_000);
const url = await brokerUrl();
const declare = (queue, args) => manageQueue(url, 'PUT', queue, { durable: true, arguments: args });
const countsReleases = async () => /^4\.[0-2]\./.test(String((await open(url)).remote!.properties!.version));

/** An operator's own dead-letter queue. */
async function withOwnQueue(args: object, ids: string[]) {
  const queue = unique();
  await declare(`${queue}.dlq`, args);
  return withDeadLetters(
    ids.map((id) => deadLetter(id)),
    url,
    queue,
  );
}

test('after 25 looks every dead letter is there, in its place', async () => {
  const ids = idsUpTo(50);
  const { run, takeIds } = await withDeadLetters(ids.map((id) => deadLetter(id)));
  for (const look of range(25)) expect((await run(look % 2 ? 'list' : 'show')).code).toBe(0);
  expect((await takeIds()).dead).toEqual(ids);
});

test.each([
  ['a limit that one delivery uses up', { 'x-delivery-limit': 0 }],
  ['the default limit', {}],
])('looking at a quorum queue with %s drops nothing, and is refused before 4.3', async (_, args) => {
  const ids = idsUpTo(700);
  const { run, takeIds } = await withOwnQueue({ 'x-queue-type': 'quorum', ...args }, ids);
  const ending = (await countsReleases())
    ? { code: 5, stderr: expect.stringContaining('delivery limit') }
    : { code: 0 };
  expect(await run('list')).toMatchObject(ending);
  expect((await takeIds()).dead).toEqual(ids);
});

test('a filter on a quorum queue with a limit drops none of those that it passes over', async () => {
  const { run, takeIds } = await withOwnQueue({ 'x-queue-type': 'quorum', 'x-delivery-limit': 0 }, ['a', 'b']);
  await run('redrive', '--id', 'b');
  expect(await takeIds()).toEqual(
    (await countsReleases()) ? { moved: [], dead: ['a', 'b'] } : { moved: ['b'], dead: ['a'] },
  );
});

test('redrive --limit on a quorum queue with a limit touches only what it moves', async () => {
  const ids = idsUpTo(50);
  const { run, takeIds } = await withOwnQueue({ 'x-queue-type': 'quorum', 'x-delivery-limit': 0 }, ids);
  expect((await run('redrive', '--limit', '30')).code).toBe(0);
  expect(await takeIds()).toEqual({ moved: ids.slice(0, 30), dead: ids.slice(30) });
});

test('--no-delivery-limit looks at a quorum queue whose arguments do not lift the limit', async () => {
  const { list } = await withOwnQueue({ 'x-queue-type': 'quorum' }, ['a']);
  expect((await list('--no-delivery-limit')).total).toBe(1);
});

test("--no-delivery-limit does not pass a limit that is among the queue's arguments", async () => {
  const { run, takeIds } = await withOwnQueue({ 'x-queue-type': 'quorum', 'x-delivery-limit': 0 }, ['a']);
  await run('list', '--no-delivery-limit');
  expect((await takeIds()).dead).toEqual(['a']);
});

test('a classic queue keeps its order', async () => {
  const ids = idsUpTo(700);
  const { run, takeIds } = await withOwnQueue({ 'x-queue-type': 'classic' }, ids);
  expect((await run('show', 'm300')).code).toBe(0);
  expect((await takeIds()).dead).toEqual(ids);
});

test('a stream is refused', async () => {
  const { run } = await withOwnQueue({ 'x-queue-type': 'stream' }, ['a']);
  expect(await run('drop', '--yes')).toMatchObject({ code: 5, stderr: expect.stringContaining('is a stream') });
});

test("list has the broker's reason and time for what the broker has dead-lettered", async () => {
  const { queue, list } = await withDeadLetters([]);
  const before = Date.now();
  await put(url, queue, json(1, { messageId: 'a' }));
  const connection = await open(url);
  await (await (await connection.openReceiver({ queue })).receive())!.reject();
  const watcher = await connection.openReceiver({ queue: `${queue}.dlq` });
  await watcher.receive();
  await watcher.close();
  const { messages } = await list();
  expect(messages).toMatchObject([{ id: 'a', reason: 'rejected', source: queue }]);
  expect(Date.parse(messages[0].time)).toBeGreaterThanOrEqual(before);
});

test('a queue that refuses the copies ends a redrive with 1, and the rest stays', async () => {
  const [queue, ids] = [unique(), idsUpTo(30)];
  await declare(queue, { 'x-queue-type': 'classic', 'x-max-length': 5, 'x-overflow': 'reject-publish' });
  const { run, list } = await withDeadLetters(
    ids.map((id) => deadLetter(id)),
    url,
    queue,
  );
  const { code, stdout } = await run('redrive', '--json');
  expect([code, JSON.parse(stdout).moved]).toEqual([1, 5]);
  expect((await list()).messages.map(({ id }) => id).sort()).toEqual(ids.slice(5).sort());
});

test('a name that is no queue ends with 4, and declares nothing', async () => {
  const queue = unique();
  expect((await runCommand(['dead-letters', 'list', queue, '--url', url])).code).toBe(4);
  expect((await manageQueue(url, 'GET', `${queue}.dlq`)).status).toBe('404');
});
