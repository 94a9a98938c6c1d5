import { fireTimersOf } from '../../support/package-timers.js';
import { expect, test } from '@jest/globals';
import { Dialect } from '../../../lib/client/index.js';
import { open, startBroker } from '../../support/broker.js';
import { deferred, Log, range, turn } from '../../support/events.js';
import { startStandIn } from '../../support/stand-in.js';

const INTERVAL = 5000;

test('the next check of a link is due only when the last has ended', async () => {
  const checks: ReturnType<typeof deferred<void>>[] = [];
  class Checking extends Dialect {
    protected override rawTarget(address: string) {
      return { fields: { target: { address } }, verify: () => checks[checks.push(deferred()) - 1].promise };
    }
  }
  await (await open((await startBroker()).url, { dialect: (context) => new Checking(context) })).openSender('q');
  const countAfterInterval = async () => (await turn(), fireTimersOf(INTERVAL), checks.length);
  expect([await countAfterInterval(), await countAfterInterval()]).toEqual([1, 1]);
  checks[0].resolve();
  expect(await countAfterInterval()).toBe(2);
});

test('on RabbitMQ 3 a new link does not wait behind the checks of all open ones', async () => {
  const broker = await startStandIn({ properties: { product: 'RabbitMQ', version: '3.10.8' } });
  const connection = await open(broker.url);
  await Promise.all(range(5).map((n) => connection.openSender({ queue: `q${n}` })));
  await turn();
  const before = broker.attaches.items.length;
  fireTimersOf(INTERVAL);
  await connection.openSender({ queue: 'new' });
  const probed = broker.attaches.items.slice(before).map(({ source }) => source.address);
  expect(probed.slice(0, 2)).toContain('/amq/queue/new');
});

test('a check that throws at once ends the link, and is reported', async () => {
  const cause = new Error('gone');
  const verify = () => {
    throw cause;
  };
  class Throwing extends Dialect {
    protected override rawTarget(address: string) {
      return { fields: { target: { address } }, verify };
    }
  }
  const errors = new Log();
  const { url } = await startBroker();
  await (await open(url, { dialect: (context) => new Throwing(context), onError: errors.add })).openSender('q');
  await turn();
  fireTimersOf(INTERVAL);
  expect(await errors.count(1)).toMatchObject([{ scope: 'link', error: { name: 'AmqpError', cause } }]);
});
