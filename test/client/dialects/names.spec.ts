// Each broker's reading of an address is modelled on its source: ActiveMQDestination, CompositeAddress and
// ParameterisedAddress of Artemis, DestinationAddress of Qpid, and rabbit_routing_util.
import { describe, expect, test } from '@jest/globals';
import { queueNamed } from '../../../lib/client/address.js';
import { chooseDialect } from '../../../lib/client/dialects/detect.js';
import { ConfigurationError, LinkError } from '../../../lib/client/index.js';
import { open } from '../../support/broker.js';
import { failureOf } from '../../support/events.js';
import { fc } from '../../support/property.js';
import { OPENS, startStandIn } from '../../support/stand-in.js';

const PIECES = [...'ab.,?*#>:/|$% "{=é', '::', '%2F', 'topic://', '/Subscriptions/', '\n'];
const anyName = fc.string({ unit: fc.constantFrom(...PIECES), minLength: 1, maxLength: 6 });
const hasWord = (name, ...words) => name.split('.').some((word) => words.includes(word));
const anyTopic = anyName.filter((topic) => !hasWord(topic, '*', '#'));
const after = (prefix, address) => (address.startsWith(prefix) ? address.slice(prefix.length) : undefined);

/** The one queue that a broker takes an address for, or `undefined` if it sees syntax there. */
const READINGS = {
  activemq(address) {
    const name = after('queue://', address).trim();
    return /[,?]/.test(name) || hasWord(name, '*', '>') || name === '' ? undefined : name;
  },
  artemis: (name) => (name.includes('?') || name.includes('::') || hasWord(name, '*', '#') ? undefined : name),
  qpid: (name) => (name.indexOf('/') > 0 || name.startsWith('$') || name.trim() === '' ? undefined : name),
  rabbitmq: (address) => (/^\/queues\/[^/?#]+$/.test(address) ? decodeURIComponent(address.slice(8)) : undefined),
  embedded: (address) => READINGS.rabbitmq(address),
  rabbitmq3: (address) => /^\/amq\/queue\/([^/]+)$/.exec(address)?.[1].replaceAll('%2F', '/'),
  'service-bus': (name) => (/\/subscriptions\/|(^|\/)\$|:\/\//i.test(name) ? undefined : name),
};
/** The address that a name has always had. */
const PLAIN = {
  activemq: (name) => `queue://${name}`,
  rabbitmq: (name) => `/queues/${encodeURIComponent(name)}`,
  embedded: (name) => `/queues/${encodeURIComponent(name)}`,
  rabbitmq3: (name) => `/amq/queue/${name.replaceAll('/', '%2F')}`,
};

function dialectNamed(name) {
  const missing = new LinkError('no such exchange', { condition: 'amqp:not-found' });
  const probe = () => (name === 'qpid' ? Promise.reject(missing) : Promise.resolve());
  const { signal } = new AbortController();
  const context = { remote: OPENS[name] ?? OPENS.generic, declare: false, login: () => ({}), probe, signal };
  return chooseDialect(context as any, name);
}

const refusedOr = (plan) => plan.catch((error) => void expect(error).toBeInstanceOf(ConfigurationError));

describe.each(Object.keys(READINGS))('%s', (name) => {
  const [dialect, read] = [dialectNamed(name), READINGS[name]];
  const queueOf = async (address) => {
    const plan = await refusedOr(dialect.target(address));
    if (!plan) return expect(name).toBe('service-bus');
    return read(plan.fields.target.address) ?? Promise.reject(new Error(`${plan.fields.target.address} has syntax`));
  };

  test('a pattern is one queue, and no other pattern is that queue', async () => {
    const owners = new Map();
    const isOwn = async (pattern) => {
      const queue = await queueOf(queueNamed(pattern));
      if (queue !== undefined && !owners.has(queue)) owners.set(queue, pattern);
      return queue === undefined || owners.get(queue) === pattern;
    };
    await fc.assert(fc.asyncProperty(anyName, isOwn), { numRuns: 1500 });
  });

  test('a name in which the broker sees no syntax keeps its queue', async () => {
    const worked = anyName.filter((queue) => read((PLAIN[name] ?? String)(queue)) === queue);
    await fc.assert(fc.asyncProperty(worked, async (queue) => (await queueOf({ queue })) === queue));
  });
});

describe.each(['activemq', 'artemis', 'qpid', 'embedded'])('%s', (name) => {
  const dialect = dialectNamed(name);

  test('the dead letters of every kind of source go to one plain queue', async () => {
    const source = fc.oneof(
      anyName.map(queueNamed),
      fc.record({ topic: anyName, subscription: fc.option(anyName, { nil: undefined }) }),
      anyName.map((address) => ({ address })),
    );
    const isPlain = async (address) => {
      const plan = await refusedOr(dialect.source(address));
      fc.pre(plan !== undefined);
      const { fields } = await dialect.target(plan.deadLetters);
      expect(READINGS[name](fields.target!.address)).toMatch(/\.dlq$/);
    };
    await fc.assert(fc.asyncProperty(source, isPlain), { numRuns: 1000 });
  });
});

test.each([
  ['activemq', (address) => READINGS.activemq(address.replace('topic', 'queue'))],
  ['artemis', READINGS.artemis],
  ['qpid', (address) => after('amq.topic/', address)],
  ['rabbitmq', (address) => /^\/exchanges\/amq\.topic\/([^/]+)$/.exec(address)?.[1]],
  ['rabbitmq3', (address) => /^\/exchange\/amq\.topic\/([^/]+)$/.exec(address)?.[1].replaceAll('%2F', '/')],
  ['embedded', (address) => /^\/topics\/([^/]+)$/.exec(address)?.[1]],
])('%s: two topics are two on the broker', async (name, read) => {
  const [dialect, owners] = [dialectNamed(name), new Map()];
  const isOwn = async (topic) => {
    const seen = read((await dialect.target({ topic })).fields.target!.address);
    if (!owners.has(seen)) owners.set(seen, topic);
    return seen !== undefined && owners.get(seen) === topic;
  };
  await fc.assert(fc.asyncProperty(anyTopic, isOwn), { numRuns: 1000 });
});

test.each(['activemq', 'artemis', 'qpid', 'generic'])('%s: two subscriptions of a topic are two', async (name) => {
  const [dialect, owners] = [dialectNamed(name), new Map()];
  const isOwn = async (subscription) => {
    const plan = await refusedOr(dialect.source({ topic: 't', subscription }));
    fc.pre(plan !== undefined);
    const seen = plan.name ? plan.name.split('|')[0] : READINGS.activemq(plan.fields.source.address);
    if (!owners.has(seen)) owners.set(seen, subscription);
    return seen !== undefined && owners.get(seen) === subscription;
  };
  await fc.assert(fc.asyncProperty(anyName, isOwn), { numRuns: 1000 });
});

test.each([{ topic: 't/Subscriptions/s' }, { topic: 't', subscription: 's/$DeadLetterQueue' }, { queue: '$cbs' }])(
  'service-bus: %j is refused, as it is a path',
  async (address) => {
    const error = await failureOf(dialectNamed('service-bus').source({ subscription: 's', ...address } as any));
    expect(error.message).toContain('reads as a path');
  },
);

test('half of a surrogate pair is refused', async () => {
  const connection = await open((await startStandIn(OPENS.generic)).url);
  expect((await failureOf(connection.openSender({ queue: 'a\ud800' }))).message).toContain('surrogate');
});

test.each(['a,b', 'a?b', 'queue://orders.>', 'queue://*'])('activemq: no reply goes to %s', (replyTo) => {
  expect(() => dialectNamed('activemq').replyRoute(replyTo)).toThrow('not the address of one destination');
});
