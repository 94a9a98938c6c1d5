import { expect, test } from '@jest/globals';
import { Dialect, UnsupportedError } from '../../../lib/client/index.js';
import { matchesTopic } from '../../../lib/client/address-wildcards.js';
import { decodeMessage, Described, encodeMessage } from '../../../lib/engine/index.js';
import { json, scripted } from '../../support/broker.js';
import { failureOf, Log } from '../../support/events.js';
import { OPENS } from '../../support/stand-in.js';

async function attached(dialect, role, address, answer = {}) {
  const { connection, script } = await scripted({}, OPENS[dialect]);
  expect(connection.dialect).toBe(dialect);
  const opening = role === 'source' ? connection.openReceiver(address) : connection.openSender(address);
  const link = await script.acceptLink(answer);
  return { script, link, opening: opening as Promise<any> };
}

test.each([
  ['artemis', 'target', { queue: 'q' }, { address: 'q', capabilities: ['queue'] }],
  ['artemis', 'source', { queue: 'orders::billing' }, { address: 'orders::billing', capabilities: ['queue'] }],
  ['artemis', 'target', { topic: 't' }, { address: 't', capabilities: ['topic'] }],
  ['artemis', 'source', { topic: 't.#' }, { address: 't.#', capabilities: ['topic'], durable: 'none' }],
  ['artemis', 'source', { dynamic: true }, { dynamic: true, capabilities: ['temporary-queue'] }],
  ['activemq', 'target', { queue: 'q' }, { address: 'queue://q' }],
  ['activemq', 'target', { topic: 't' }, { address: 'topic://VirtualTopic.t' }],
  ['activemq', 'source', { topic: 't.*.#' }, { address: 'topic://VirtualTopic.t.*.>' }],
  ['activemq', 'source', { topic: 'a.b', subscription: 's' }, { address: 'queue://Consumer.s.VirtualTopic.a.b' }],
  [
    'activemq',
    'source',
    { queue: 'q', selector: 'a = 1' },
    { filter: { 'jms-selector': new Described('apache.org:selector-filter:string', 'a = 1') } },
  ],
  ['generic', 'source', 'raw/as is', { address: 'raw/as is' }],
])('%s: the %s of %j', async (dialect, role, address, terminus) => {
  const { link, opening } = await attached(dialect, role, address);
  await opening;
  expect(link[role]).toMatchObject(terminus);
});

test.each(['artemis', 'generic'])(
  '%s: a named subscription is shared and durable, and closing only detaches it',
  async (dialect) => {
    const { script, link, opening } = await attached(dialect, 'source', { topic: 't', subscription: 's' });
    expect(link.name).toMatch(/^t\.s\|./);
    expect(link.source).toMatchObject({
      address: 't',
      capabilities: ['topic', 'shared', 'global'],
      durable: 'unsettled-state',
      expiryPolicy: 'never',
    });
    void (await opening).close();
    await script.expect('detach', { closed: false });
  },
);

test.each(['artemis', 'generic'])('%s: a delay is x-opt-delivery-time, as a long', async (dialect) => {
  const { script, opening } = await attached(dialect, 'target', { queue: 'q' });
  (await opening).send(json(1), { deliverAt: new Date(4_000_000_000_000) }).catch(() => {});
  expect(decodeMessage((await script.expect('transfer')).payload!).messageAnnotations).toEqual({
    'x-opt-delivery-time': 4_000_000_000_000n,
  });
});

test('a selector that the broker does not echo is an error', async () => {
  const { opening } = await attached(
    'generic',
    'source',
    { queue: 'q', selector: 'a = 1' },
    { source: { address: 'q' } },
  );
  expect((await failureOf(opening)).message).toContain('ignores the selector');
});

test.each([
  [OPENS.activemq, { topic: 'a.*', subscription: 's' }, 'wildcards in a named subscription'],
  [OPENS.artemis, { queue: 'q', type: 'stream' }, 'the address option "type"'],
  [{}, { topic: 't', subscription: 's' }, 'shared subscriptions'],
  [{}, { topic: 't.*' }, 'topic wildcards'],
])('what a broker cannot do is refused before any attach (%#)', async (open, address, cause) => {
  const { connection } = await scripted({}, open);
  const error = await failureOf(connection.openReceiver(address as any));
  expect([error instanceof UnsupportedError, error.message]).toEqual([true, expect.stringContaining(cause)]);
});

test("the option overrides detection, and takes a user's own dialect", async () => {
  class Prefixed extends Dialect {
    name = 'prefixed';
    queueTarget({ queue }) {
      return { fields: { target: { address: `my:${queue}` } } };
    }
  }
  expect((await scripted({ dialect: 'generic' }, OPENS.activemq)).connection.dialect).toBe('generic');
  const { connection, script } = await scripted({ dialect: (context) => new Prefixed(context) });
  const opening = connection.openSender({ queue: 'q' });
  expect([(await script.acceptLink()).target!.address, (await opening).address, connection.dialect]).toEqual([
    'my:q',
    'my:q',
    'prefixed',
  ]);
});

test.each([
  ['a Date', (date) => date],
  ['text', (date) => date.toJSON()],
])('RabbitMQ 4.1 is given a new token before an expiry that is %s, again after a failure', async (_, spell) => {
  const errors = new Log();
  let count = 0;
  const credentials = () => ({
    token: `token-${++count}`,
    expiresAt: spell(new Date(Date.now() + (count === 1 ? 150 : 3_600_000))),
  });
  const { script } = await scripted(
    { credentials, onError: errors.add },
    { properties: { product: 'RabbitMQ', version: '4.1.0' } },
  );
  await script.acceptLink();
  const replies = await script.acceptLink();
  for (const [status, token] of [
    ['401', 'token-2'],
    ['204', 'token-3'],
  ]) {
    const request = decodeMessage((await script.expect('transfer', { settled: true })).payload!);
    expect(request).toMatchObject({
      subject: 'PUT',
      to: '/auth/tokens',
      replyTo: '$me',
      body: Buffer.from(token),
      bodyType: 'value',
    });
    script.transfer(replies, encodeMessage({ subject: status, correlationId: request.messageId }), { settled: true });
  }
  expect(errors.items).toMatchObject([{ error: { name: 'TokenError' } }]);
});

test.each([
  ['a.*', 'a.b', true],
  ['a.*', 'a', false],
  ['a.*', 'a.b.c', false],
  ['a.#', 'a', true],
  ['#.c', 'a.b.c', true],
  ['a.#.b.#.c', 'a.b.x.b', false],
])('%s against %s is %s', (pattern, topic, matches) => {
  expect(matchesTopic(pattern, topic)).toBe(matches);
});
