import { expect, test } from '@jest/globals';
import { RpcException } from '@nestjs/microservices';
import { of } from 'rxjs';
import { onEvent, onRequest, startApp } from '../../support/app.js';
import { brokerUrl, takeAll, unique } from '../../support/broker.js';
import { Log } from '../../support/events.js';
import { runCommand } from '../command-process.js';

const at = (url: string, input = '') => ({ env: { AMQP_URL: url }, input });

test('send leaves a message in wire format 1, with its JSON as it was typed', async () => {
  const [url, queue, payload] = [await brokerUrl(), unique(), '{"total":12345678901234567890}'];
  const { code, stdout } = await runCommand(['send', queue, payload, '--property', 'tenant=a=b', '--json'], at(url));
  expect([code, await takeAll(url, queue)]).toMatchObject([
    0,
    [
      {
        messageId: JSON.parse(stdout).id,
        subject: queue,
        durable: true,
        contentType: 'application/json',
        applicationProperties: { tenant: 'a=b' },
        body: Buffer.from(payload),
      },
    ],
  ]);
});

test.each([
  ['standard input', ['-'], { id: 7 }],
  ['nowhere', [], {}],
])('send reaches a handler with a payload from %s', async (_, args, payload) => {
  const [url, queue, seen] = [await brokerUrl(), unique(), new Log()];
  await startApp(url, [onEvent(queue, seen.add)]);
  await runCommand(['send', queue, ...args], at(url, '{"id": 7}\n'));
  expect(await seen.count(1)).toEqual([payload]);
});

test('an object pattern reaches its handler, in any order of its keys', async () => {
  const [url, role] = [await brokerUrl(), unique()];
  await startApp(url, [onRequest({ role, cmd: 'sum' }, () => 'here')]);
  expect((await runCommand(['request', `{ "role": "${role}", "cmd": "sum" }`], at(url))).stdout).toBe('"here"\n');
});

test.each(['queue', 'topic'])('send --%s reaches a pattern that is mapped there', async (kind) => {
  const [url, name, seen] = [await brokerUrl(), unique(), new Log()];
  const address = kind === 'queue' ? { queue: name } : { topic: name, subscription: 'billing' };
  await startApp(url, [onEvent('created', seen.add)], { addresses: { created: address } });
  await runCommand(['send', 'created', '1', `--${kind}`, name], at(url));
  expect(await seen.count(1)).toEqual([1]);
});

test('request --json prints each reply of a stream as a line', async () => {
  const [url, queue] = [await brokerUrl(), unique()];
  await startApp(url, [onRequest(queue, (items) => of(...items))]);
  expect(await runCommand(['request', queue, '[{"a":1},2]', '--json'], at(url))).toEqual({
    code: 0,
    stdout: '{"a":1}\n2\n',
    stderr: '',
  });
});

test("request prints a handler's error, and ends with 6", async () => {
  const [url, queue] = [await brokerUrl(), unique()];
  await startApp(url, [onRequest(queue, () => Promise.reject(new RpcException({ message: 'No such order' })))]);
  const { code, stdout } = await runCommand(['request', queue], at(url));
  expect([code, JSON.parse(stdout)]).toEqual([6, { message: 'No such order' }]);
});

test('request ends with 7 when nobody answers', async () => {
  expect(await runCommand(['request', unique(), '--timeout', '2000'], at(await brokerUrl()))).toMatchObject({
    code: 7,
    stderr: expect.stringContaining('check that a service handles the pattern'),
  });
});
