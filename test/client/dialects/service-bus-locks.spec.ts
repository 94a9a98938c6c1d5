import { expect, test } from '@jest/globals';
import { json, open } from '../../support/broker.js';
import { Log, range } from '../../support/events.js';
import { startStandIn } from '../../support/stand-in.js';

test('the renewal of a lock does not wait for the answer to that of another', async () => {
  const requests = new Log();
  const broker = await startStandIn({}, { answers: (request) => void requests.add(request) });
  await (await open(broker.url, { dialect: 'service-bus' })).openReceiver({ queue: 'q' });
  const due = { ...json(1), messageAnnotations: { 'x-opt-locked-until': new Date() } };
  await broker.deliver('q', ...range(3).map(() => due));
  expect(await requests.count(3)).toHaveLength(3);
});
