// The conformance suite shows what every broker does alike, and the clear error where one cannot. Point it at any broker
// with `AMQP_URL=... npm run test:conformance`. It needs the right to create queues, and leaves them behind.
import { expect, test } from '@jest/globals';
import { UnsupportedError } from '../../lib/index.js';
import { dialectUnderTest, unique } from './broker.js';
import { failureOf } from './events.js';

const dialect = await dialectUnderTest();

/** What each dialect declares that it cannot do. */
const GAPS = {
  rabbitmq: ['selectors', 'transactions', 'settle mode second', 'batches'],
  rabbitmq3: [
    'selectors',
    'transactions',
    'settle mode second',
    'batches',
    'named subscriptions',
    'named wildcards',
    'delays',
    'long retries',
    'drain',
  ],
  activemq: ['settle mode second', 'batches', 'named wildcards'],
  artemis: ['batches'],
  qpid: ['batches'],
  generic: ['batches', 'wildcards', 'named wildcards'],
  'service-bus': ['selectors', 'wildcards', 'named wildcards', 'unnamed subscriptions'],
};

/** The scenario must pass, or, where the feature is a declared gap, fail with an error that names the broker. */
export function feature(name: string, title: string, scenario: () => Promise<unknown>) {
  if (!GAPS[dialect]?.includes(name)) return test(`${name}: ${title}`, async () => void (await scenario()));
  test(`${name}: a clear error on ${dialect}`, async () => {
    const error = await failureOf(scenario());
    expect(error).toBeInstanceOf(UnsupportedError);
    expect(error.message).toContain(dialect);
  });
}

export const word = () => unique('t').replace('.', '');
