// RabbitMQ delivers the part of an aborted message that it has, ActiveMQ takes nothing more on that link, and Artemis
// may answer nothing more on the connection.
import { PassThrough } from 'node:stream';
import { ReadableStream } from 'node:stream/web';
import { expect, jest, test } from '@jest/globals';
import { decodeMessage } from '../../../lib/engine/index.js';
import { scripted } from '../../support/broker.js';
import { failureOf } from '../../support/events.js';

/** A stream that has failed between two sends, the first of which is unanswered. */
async function failedStream(options) {
  const reports: unknown[] = [];
  const { connection, script } = await scripted({ onError: (report) => reports.push(report), ...options });
  const [sender] = await Promise.all([connection.openSender('q'), script.acceptLink()]);
  const source = new PassThrough();
  void sender.send({ body: 'earlier' }).catch(() => {});
  const failure = failureOf(sender.sendStream({}, source));
  void sender.send({ body: 'later' }).catch(() => {});
  const earlier = await script.expect('transfer');
  await script.expect('transfer', { more: true });
  source.destroy(new Error('unreadable'));
  expect((await failure).message).toBe('unreadable');

  async function firstOnNextLink() {
    await script.expect('detach');
    script.ignored.add('end');
    await script.acceptLink();
    return decodeMessage((await script.expect('transfer')).payload!).body;
  }
  return { script, earlier, reports, firstOnNextLink };
}

test.each(['rabbitmq', 'rabbitmq3', 'activemq', 'artemis'])(
  '%s: a failed stream ends its link instead of being aborted, and no other message goes twice',
  async (dialect) => {
    const { script, earlier, reports, firstOnNextLink } = await failedStream({ dialect });
    const accept = { role: 'receiver', first: earlier.deliveryId, settled: true, state: { kind: 'accepted' } } as const;
    script.send({ kind: 'disposition', ...accept }, earlier.channel);
    expect([await firstOnNextLink(), reports]).toEqual(['later', []]);
  },
);

test('an earlier message that gets no answer holds the new link up for operationTimeout only', async () => {
  const { firstOnNextLink } = await failedStream({ dialect: 'activemq', operationTimeout: 300 });
  expect(await firstOnNextLink()).toBe('earlier');
});

test('a web stream is cancelled when its send fails: during a read, in line, or at the call', async () => {
  const { connection, script } = await scripted();
  const [sender] = await Promise.all([connection.openSender('q'), script.acceptLink()]);
  const [cancel, footer] = [jest.fn(() => {}), jest.fn(() => ({}))];
  const send = (options) => failureOf(sender.sendStream({}, new ReadableStream({ cancel }), { footer, ...options }));
  const stopping = new AbortController();
  const reading = send({ signal: stopping.signal });
  await script.expect('transfer', { more: true });
  expect((await send({ timeout: 1 })).message).toMatch(/a streamed message ahead of it/);
  await send({ timeout: -1 });
  stopping.abort();
  await reading;
  await script.expect('transfer', { aborted: true });
  expect([cancel.mock.calls.length, footer.mock.calls.length]).toEqual([3, 0]);
});

test('a stream that times out before its end does not say that the broker may take it', async () => {
  const { connection, script } = await scripted();
  const [sender] = await Promise.all([connection.openSender('q'), script.acceptLink()]);
  void sender.send({ body: 'first' }).catch(() => {});
  await script.expect('transfer');
  const { message } = await failureOf(sender.sendStream({}, new PassThrough(), { timeout: 1 }));
  expect(message).toMatch(/its source or the broker has paused$/);
});
