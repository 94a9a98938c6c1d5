import { AsyncLocalStorage } from 'node:async_hooks';
import { PassThrough, Readable } from 'node:stream';
import { expect, test } from '@jest/globals';
import { amqp, EncodeError } from '../../../lib/client/index.js';
import { fixMessage } from '../../../lib/codec/message-snapshot.js';
import { encodeMessage } from '../../../lib/engine/index.js';
import { open, startBroker } from '../../support/broker.js';
import { failureOf } from '../../support/events.js';
import { anyValue, fc } from '../../support/property.js';
import { scriptedSender } from '../../support/scripted-sender.js';

test.each([
  ['sendEncoded', (sender, bytes) => sender.sendEncoded(bytes)],
  ['a tag', (sender, bytes) => sender.send({ body: 1 }, { tag: bytes })],
])('%s that waits for credit goes out as it was at the call', async (_, send) => {
  const { sender, script, link } = await scriptedSender({}, {}, 0);
  const bytes = Buffer.from('old');
  send(sender, bytes).catch(() => {});
  bytes.write('new');
  script.grant(link, 1);
  const { payload, deliveryTag } = await script.expect('transfer');
  expect([String(payload), String(deliveryTag)]).toContain('old');
});

test('a batch goes out as it was at the call', async () => {
  const [broker, body] = [await startBroker(), Buffer.from('old')];
  const sent = (await (await open(broker.url)).openSender('q')).sendBatch([{ body }]);
  body.write('new');
  await sent;
  expect(String(broker.messages('q')[0].message.body)).toBe('old');
});

test('fixing a message changes none of its bytes', () => {
  fc.assert(
    fc.property(anyValue, anyValue, (body, note) => {
      const message = {
        durable: false,
        body,
        messageAnnotations: { 'x-note': note },
        applicationProperties: { n: amqp.short(1) },
      };
      expect(encodeMessage(fixMessage({ ...message }, {}))).toEqual(encodeMessage(message));
    }),
  );
});

test('a source that fails while its send waits fails that send', async () => {
  const { sender } = await scriptedSender({}, {}, 0);
  const source = new PassThrough();
  const failure = failureOf(sender.sendStream({}, source));
  source.destroy(new Error('no such file'));
  expect((await failure).message).toBe('no such file');
});

test('a source that gives something other than bytes fails its send', async () => {
  const { sender } = await scriptedSender();
  expect(await failureOf(sender.sendStream({}, Readable.from([{ row: 1 }])))).toBeInstanceOf(EncodeError);
});

test("a source that waited for credit is read in its caller's context", async () => {
  const [{ sender, script, link }, caller] = [await scriptedSender({}, {}, 0), new AsyncLocalStorage<string>()];
  const source = async function* () {
    yield `from ${caller.getStore()}`;
  };
  caller.run('a', () => sender.sendStream({}, source())).catch(() => {});
  script.grant(link, 1);
  await script.expect('transfer');
  expect(String((await script.expect('transfer')).payload)).toContain('from a');
});

test("a stuck sender's messages do not pin the memory that other senders fill", async () => {
  const { sender } = await scriptedSender({ maxBufferedBytes: 1 << 20 }, {}, 0);
  const slabs = new Set<ArrayBufferLike>();
  for (let count = 0; count < 200; count++) {
    slabs.add((sender as any).dispatch({ body: count }, { resolve() {}, reject() {} }).payload.buffer);
    encodeMessage({ body: Buffer.alloc(60_000) });
  }
  expect([...slabs].reduce((sum, { byteLength }) => sum + byteLength, 0)).toBeLessThan(1 << 20);
});
