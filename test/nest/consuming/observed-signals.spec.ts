import { once } from 'node:events';
import { expect, test } from '@jest/globals';
import { done, startClient } from '../../support/app.js';
import { json, put, startBroker, startProxy } from '../../support/broker.js';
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

test('the signal fires for the one delivery that the broker takes back', async () => {
  const [broker, observed] = [await startBroker(), new Log()];
  await put(broker.url, 'p', json(1), json(2));
  const proxy = await startProxy(broker.url);
  const first = proxy.once(({ body }, from) => from === 'broker' && body?.kind === 'transfer');
  const client = startClient(proxy.url);
  client.observe('p').subscribe(observed.add);
  const [{ channel }, [revoked, kept]] = [await first, await observed.count(2)];
  const fired = once(revoked.signal, 'abort');
  const body: any = { kind: 'disposition', role: 'sender', first: 0, last: 0, state: { kind: 'released' } };
  void proxy.once(
    (frame, from) => from === 'broker' && frame.body?.kind === 'disposition',
    (frame) => ({ ...frame, channel, body }),
  );
  void done(client.emit('an outcome to replace', 1)).catch(() => {});
  await fired;
  expect([revoked.signal.reason.name, kept.signal.aborted]).toEqual(['DeliveryLostError', false]);
  proxy.cut();
});
