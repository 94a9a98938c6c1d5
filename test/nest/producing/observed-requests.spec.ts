import { expect, test } from '@jest/globals';
import { TimeoutError } from '../../../lib/index.js';
import { done, startClient } from '../../support/app.js';
import { startBroker } from '../../support/broker.js';
import { failureOf } from '../../support/events.js';
import { FaultProxy } from '../../../lib/testing/index.js';
import { later } from '../../support/cleanup.js';

test('the instrumentation hears of the end of a request that never went out', async () => {
  const proxy = await FaultProxy.start({ url: (await startBroker()).url });
  later(() => proxy.stop());
  proxy.isRefusing = true;
  const ends: unknown[] = [];
  const instrumentation = { onSend: () => (error) => void ends.push(error), onProcess: (_, run) => run() };
  const client = startClient(proxy.url, { instrumentation, requestTimeout: 20, errorHooks: [{ onError() {} }] });
  await failureOf(done(client.send('p', 1)));
  expect(ends).toEqual([expect.any(TimeoutError)]);
});
