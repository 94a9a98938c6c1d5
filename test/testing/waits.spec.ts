import { fireTimersOf, pendingDelays } from '../support/package-timers.js';
import { expect, test } from '@jest/globals';
import { TimeoutError } from '../../lib/client/index.js';
import { open, scripted, startBroker, startPeer, startProxy } from '../support/broker.js';
import { failureOf, turn } from '../support/events.js';

const DELAY = 54_321;
const isDelaying = () => pendingDelays().includes(DELAY);

test("a proxy's delay does not outlive it", async () => {
  const proxy = await startProxy((await startBroker()).url);
  const connection = await open(proxy.url);
  proxy.delay = DELAY;
  void connection.close();
  while (!isDelaying()) await turn();
  await proxy.stop();
  await connection.closed;
  await turn();
  expect(isDelaying()).toBe(false);
});

test("a script's delay does not outlive its connection", async () => {
  const { peer, script } = await scripted();
  script.delay = DELAY;
  script.send(undefined);
  script.send(undefined);
  await turn();
  expect(isDelaying()).toBe(true);
  await peer.stop();
  await script.closed;
  await turn();
  expect(isDelaying()).toBe(false);
});

test('an accept that has timed out takes no later client', async () => {
  const peer = await startPeer();
  expect(await failureOf(peer.accept(1))).toBeInstanceOf(TimeoutError);
  const next = peer.accept();
  peer.createStream();
  expect((await next).received).toEqual([]);
});

test.each([undefined, NaN])("the broker's waits have their default limit with a timeout of %s", async (timeout) => {
  const broker = await startBroker();
  const waits = [broker.waitForMessages('a', 1, { timeout }), broker.deliver('b', 1, {}, { timeout })];
  expect(pendingDelays().filter((delay) => delay === 5000)).toHaveLength(2);
  fireTimersOf(5000);
  for (const failure of await Promise.all(waits.map(failureOf))) expect(failure).toBeInstanceOf(TimeoutError);
});
