// One version leaves something in RabbitMQ and is gone before the other starts. From new to old is a rollback.
import { describe, expect, jest, test } from '@jest/globals';
import { unique } from '../support/broker.js';
import { startInstance, type Version } from './instances.js';

jest.setTimeout(120_000);
const WAIT = 4000;

describe.each<[Version, Version]>([
  ['old', 'new'],
  ['new', 'old'],
])('what the %s version left, read by the %s', (writer, reader) => {
  test('messages arrive whole', async () => {
    const patterns = [unique('orders.created'), unique('orders/eu west'), { role: unique(), cmd: 'create' }];
    const payloads = [
      { id: 1, text: 'gr\u00fc\u00df \u{1f4e6}' },
      null,
      'text',
      Buffer.from([0, 255]),
      'x'.repeat(300_000),
    ];
    const fields = { groupId: 'eu', applicationProperties: { tenant: 'a', count: 7 } };
    const sent = patterns.flatMap((pattern) => payloads.map((data) => ({ pattern, data, messageId: unique() })));
    const before = await startInstance(writer);
    for (const { pattern, data, messageId } of sent) await before.call('emit', pattern, data, { ...fields, messageId });
    await before.stop();

    const handled = await (await startInstance(reader, { events: patterns })).take(sent.length);
    for (const { data, messageId } of sent) {
      const found = handled.find((each) => each.messageId === messageId);
      expect(found).toMatchObject(fields);
      expect(JSON.stringify(found.data)).toBe(JSON.stringify(data));
    }
  });

  test("a subscription's backlog arrives", async () => {
    const topic = unique('prices');
    const settings = { events: [topic], options: { addresses: { [topic]: { topic, subscription: 'audit' } } } };
    await (await startInstance(writer, settings)).stop();
    const publisher = await startInstance(writer, { options: { addresses: { [topic]: { topic } } } });
    await publisher.call('emit', topic, 'kept');
    await publisher.stop();

    expect(await (await startInstance(reader, settings)).take(1)).toMatchObject([{ data: 'kept' }]);
  });

  test('a dead letter is redriven', async () => {
    const pattern = unique();
    const before = await startInstance(writer, { events: [pattern], fails: true, retry: { attempts: 1 } });
    await before.call('emit', pattern, { id: 1 }, { messageId: 'first' });
    await before.take(1);
    await before.stop();

    const after = await startInstance(reader, { events: [pattern] });
    expect(await after.call('redrive', pattern)).toBe(1);
    expect(await after.take(1)).toMatchObject([{ data: { id: 1 }, messageId: 'first', attempt: 1 }]);
  });

  test('a retry that waits in the broker goes on with its count', async () => {
    const settings = { events: [unique()], retry: { attempts: 3, delay: 2 * WAIT, inBrokerFrom: 1 } };
    const before = await startInstance(writer, { ...settings, fails: true });
    await before.call('emit', settings.events[0], { id: 1 });
    const [failed] = await before.take(1);
    await before.stop();

    const [retried] = await (await startInstance(reader, settings)).take(1);
    expect(retried).toMatchObject({ data: { id: 1 }, messageId: failed.messageId, attempt: 2 });
    expect(retried.at - failed.at).toBeGreaterThanOrEqual(WAIT);
  });

  test("a delayed message keeps its delay, beside the reader's own in the same levels", async () => {
    const pattern = unique();
    const before = await startInstance(writer);
    const sentAt = Date.now();
    await before.call('emit', pattern, writer, { delay: WAIT });
    await before.stop();

    const after = await startInstance(reader, { events: [pattern] });
    await after.call('emit', pattern, reader, { delay: WAIT });
    const handled = await after.take(2);
    expect(handled.map(({ data }) => data)).toEqual([writer, reader]);
    expect(handled[0].at - sentAt).toBeGreaterThanOrEqual(WAIT);
  });
});
