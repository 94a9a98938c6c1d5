import { once } from 'node:events';
import { expect, test } from '@jest/globals';
import { startClient } from '../../support/app.js';
import { json, put, startBroker } from '../../support/broker.js';
import { Log } from '../../support/events.js';

test.each(['a cut', 'unsubscribing'])('%s fires the signals of unsettled deliveries only', async (end) => {
  const [broker, observed] = [await startBroker(), new Log()];
  await put(broker.url, 'p', json(1), json(2), json(3));
  const subscription = startClient(broker.url).observe('p').subscribe(observed.add);
  const [settled, open, askedLate] = await observed.count(3);
  const { signal } = settled;
  await settled.accept();
  const fired = once(open.signal, 'abort');
  if (end === 'a cut') broker.disconnectAll();
  else subscription.unsubscribe();
  await fired;
  expect([signal.aborted, open.signal.aborted, askedLate.signal.aborted]).toEqual([false, true, true]);
});
