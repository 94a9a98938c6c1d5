// An application's dialect whose members throw, or are async where they have to answer at once.
import { expect, jest, test } from '@jest/globals';
import { ConfigurationError, Dialect, TimeoutError, type QueueAddress } from '../../../lib/client/index.js';
import { open, startBroker } from '../../support/broker.js';
import { later } from '../../support/cleanup.js';
import { failureOf, Log } from '../../support/events.js';

const QUEUE = { queue: 'q' };
const throwing = (): never => {
  throw new Error('broken');
};
const rejecting = () => Promise.reject(new Error('late'));

async function start(plan: object, members: object = {}, options: object = {}) {
  class Faulty extends Dialect {
    protected override async queueSource(address: QueueAddress) {
      return { ...(await super.queueSource(address)), ...plan };
    }
  }
  const broker = await startBroker();
  const errors = new Log();
  const connection = await open(broker.url, {
    dialect: (context) => Object.assign(new Faulty(context), members),
    onError: ({ error }) => errors.add(error),
    ...options,
  });
  return { broker, connection, errors, sender: await connection.openSender(QUEUE) };
}

test.each([
  ['throws', throwing],
  ['is async', rejecting],
  ['gives a function that throws', () => throwing],
  ['gives a function that rejects', () => rejecting],
])('a hold that %s is warned of, and messages go on', async (_, hold) => {
  const warnings = new Log();
  const warn = jest.spyOn(process, 'emitWarning').mockImplementation(warnings.add);
  later(() => warn.mockRestore());
  const { connection, sender, errors } = await start({ hold });
  const receiver = await connection.openReceiver(QUEUE, { prefetch: 1 });
  for (const body of ['a', 'b']) {
    await sender.send({ body });
    const delivery = (await receiver.receive())!;
    await delivery.accept();
    expect(delivery.message.body).toBe(body);
  }
  expect((await warnings.count(2))[0]).toMatch("The dialect's hold");
  expect(errors.items).toEqual([]);
});

test.each([
  [throwing, 'broken'],
  [rejecting, 'gave a promise'],
])('a check that is %p fails its link alone', async (check, words) => {
  const { connection, sender, errors } = await start({ check });
  expect((await failureOf(connection.openReceiver(QUEUE))).message).toMatch(words);
  await sender.send({ body: 'a' });
  expect(errors.items).toEqual([]);
});

test('an async resume is reported', async () => {
  const { broker, connection, errors } = await start({ resume: rejecting });
  await connection.openReceiver(QUEUE);
  broker.disconnectAll();
  expect((await errors.find((error) => error instanceof ConfigurationError)).message).toMatch('resume');
});

test('a source that never answers is reported, and asked for again', async () => {
  let calls = 0;
  const plan = { fields: { source: { address: 'q' } } };
  const source = () => (++calls === 2 ? new Promise(() => {}) : Promise.resolve(plan));
  const { broker, connection, sender, errors } = await start({}, { source }, { operationTimeout: 500 });
  const receiver = await connection.openReceiver(QUEUE);
  broker.disconnectAll();
  expect((await errors.find((error) => error instanceof TimeoutError)).message).toMatch("the dialect's source");
  await sender.send({ body: 'a' });
  expect((await receiver.receive())!.message.body).toBe('a');
});

test('an async checkMessage or translateOutcome fails its call', async () => {
  const { connection, sender } = await start({}, { checkMessage: rejecting, translateOutcome: rejecting });
  expect(await failureOf(sender.send({ applicationProperties: { a: 1 } }))).toBeInstanceOf(ConfigurationError);
  await sender.send({ body: 'a' });
  const delivery = (await (await connection.openReceiver(QUEUE)).receive())!;
  expect(await failureOf(delivery.release())).toBeInstanceOf(ConfigurationError);
});

test('a schedule that rejects without a reason fails the send', async () => {
  const schedule = jest.fn<() => Promise<never>>().mockRejectedValueOnce(undefined).mockImplementation(rejecting);
  const { sender } = await start({}, { schedule });
  expect((await failureOf(sender.send({ body: 'a' }, { delay: 60_000 }))).message).toMatch('without a reason');
});
