import type { ChildProcess } from 'node:child_process';
import { expect, jest, test } from '@jest/globals';
import { MessageRejected } from '../../../lib/index.js';
import type { FaultProxy } from '../../../lib/testing/index.js';
import { onEvent, startApp } from '../../support/app.js';
import { dataOf, put, startProxy, takeAll, unique } from '../../support/broker.js';
import { Log } from '../../support/events.js';
import { startCommand } from '../command-process.js';
import { deadLetter, idsUpTo, withDeadLetters } from '../dead-letter-queue.js';

jest.setTimeout(90_000);

const four = () => [
  deadLetter('a'),
  deadLetter('b', 'shop:invalid', 'No customer'),
  deadLetter('c', undefined, undefined, { subject: 'refunds' }),
  deadLetter('d'),
];
const FILTERS: [string[], string[], string[]][] = [
  [[], ['a', 'b', 'c', 'd'], []],
  [
    ['--id', 'b', '--id', 'd'],
    ['b', 'd'],
    ['a', 'c'],
  ],
  [['--reason', 'shop:invalid'], ['b'], ['a', 'c', 'd']],
  [
    ['--reason', 'DOWN', '--limit', '2'],
    ['a', 'c'],
    ['b', 'd'],
  ],
  [['--pattern', 'refunds'], ['c'], ['a', 'b', 'd']],
  [['--limit', '1'], ['a'], ['b', 'c', 'd']],
];

test.each(FILTERS)('redrive %j moves %j, and leaves %j', async (args, moved, dead) => {
  const { run, takeIds } = await withDeadLetters(four());
  const { code, stdout } = await run('redrive', '--json', ...args);
  expect([code, JSON.parse(stdout).moved, await takeIds()]).toEqual([0, moved.length, { moved, dead }]);
});

test.each(FILTERS)('drop --yes %j removes %j, and leaves %j', async (args, dropped, dead) => {
  const { run, takeIds } = await withDeadLetters(four());
  const { code, stdout } = await run('drop', '--yes', '--json', ...args);
  expect([code, JSON.parse(stdout).dropped, await takeIds()]).toEqual([0, dropped.length, { moved: [], dead }]);
});

test('drop removes nothing without --yes', async () => {
  const { run, takeIds } = await withDeadLetters(four());
  expect(await run('drop')).toMatchObject({ code: 2, stderr: expect.stringContaining('Add --yes') });
  expect((await takeIds()).dead).toHaveLength(4);
});

test('a moved message has its body and its own properties, and no reason', async () => {
  const applicationProperties = { tenant: 'eu', 'dead-letter-reason': 'x:y', 'retry-attempts': 3 };
  const { run, url, queue } = await withDeadLetters([deadLetter('a', '', '', { applicationProperties })]);
  await run('redrive');
  const [message] = await takeAll(url, queue);
  expect([message.subject, dataOf(message), message.applicationProperties]).toEqual([
    'orders',
    { id: 'a' },
    { tenant: 'eu' },
  ]);
});

test('redrive --to moves them to another queue', async () => {
  const [{ run, url }, other] = [await withDeadLetters(four()), unique()];
  await put(url, other);
  await run('redrive', '--to', other);
  expect(await takeAll(url, other)).toHaveLength(4);
});

test('redrive ends with 4 if an id is not there, and moves the others', async () => {
  const { run, takeIds } = await withDeadLetters(four());
  expect((await run('redrive', '--id', 'a', '--id', 'z')).code).toBe(4);
  expect((await takeIds()).moved).toEqual(['a']);
});

test('a message that fails again is moved once', async () => {
  const [ids, seen] = [idsUpTo(40), new Log<string>()];
  const { run, url, queue } = await withDeadLetters(ids.map((id) => deadLetter(id)));
  await startApp(url, [onEvent(queue, ({ id }) => (seen.add(id), Promise.reject(new MessageRejected('again'))))]);
  const { code, stdout } = await run('redrive', '--json', '--wait', '1000');
  expect([code, JSON.parse(stdout).moved]).toEqual([0, 40]);
  expect((await seen.count(40)).toSorted()).toEqual(ids.toSorted());
});

test('redrive reports its progress on standard error', async () => {
  const { run, queue } = await withDeadLetters(four());
  expect(await run('redrive')).toMatchObject({
    stdout: `Moved 4 dead letters to queue "${queue}".\n`,
    stderr: expect.stringContaining('Moved 1 dead letter so far\n'),
  });
});

/** A redrive that is disturbed while its 100th copy is on its way to the broker. */
async function disturbedRedrive(disturb: (child: ChildProcess, proxy: FaultProxy) => void) {
  const ids = idsUpTo(1000);
  const letters = await withDeadLetters(ids.map((id) => deadLetter(id)));
  const proxy = await startProxy(letters.url);
  const { child, ended } = startCommand(['dead-letters', 'redrive', letters.queue, '--json', '--url', proxy.url]);
  let copies = 0;
  proxy.intercept((frame, from) => {
    if (from === 'client' && frame.body?.kind === 'transfer' && ++copies === 100) disturb(child, proxy);
    return frame;
  });
  return { ...letters, ...(await ended), ids };
}

test.each([
  ['SIGINT', 130],
  ['SIGTERM', 143],
] as const)('after %s every message is in one queue, once, and the count is right', async (signal, exitCode) => {
  const { code, stdout, takeIds, ids } = await disturbedRedrive((child) => child.kill(signal));
  const { moved, dead } = await takeIds();
  expect([code, JSON.parse(stdout)]).toMatchObject([exitCode, { moved: moved.length, complete: false }]);
  expect([...moved, ...dead]).toEqual(ids);
  expect(dead.length).toBeGreaterThan(0);
});

test('after kill -9 a second redrive completes the first', async () => {
  const { code, run, takeIds, ids } = await disturbedRedrive((child) => child.kill('SIGKILL'));
  expect(code).toBe('SIGKILL');
  await run('redrive', '--wait', '1000');
  const { moved, dead } = await takeIds();
  expect([new Set(moved), dead]).toEqual([new Set(ids), []]);
  expect(moved.length - ids.length).toBeLessThanOrEqual(256);
});

test('a cut ends a redrive with 3, and loses nothing', async () => {
  const { code, stdout, run, takeIds, ids } = await disturbedRedrive((_, proxy) => proxy.cut());
  expect([code, JSON.parse(stdout).complete]).toEqual([3, false]);
  await run('redrive', '--wait', '1000');
  expect(new Set((await takeIds()).moved)).toEqual(new Set(ids));
});
