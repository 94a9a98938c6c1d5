import { expect, jest, test } from '@jest/globals';
import { unique } from '../support/broker.js';
import { startInstance, type Version } from './instances.js';

jest.setTimeout(120_000);

test.each<[Version, Version]>([
  ['old', 'new'],
  ['new', 'old'],
])('a caller on the %s version gets each kind of reply from the %s', async (from, by) => {
  const pattern = unique();
  const [caller] = await Promise.all([startInstance(from), startInstance(by, { requests: [pattern] })]);
  for (const values of [[], [1], [1, 2, 3]])
    expect(await caller.call('send', pattern, { values })).toEqual(values.map((value) => ({ value, by })));
  await expect(caller.call('send', pattern, { error: { code: 7 } })).rejects.toEqual({ code: 7 });
});

test('instances are replaced one by one under traffic from both versions, and nothing is lost', async () => {
  const [event, request] = [unique('event'), unique('request')];
  const start = (version: Version) => startInstance(version, { events: [event], requests: [request] });
  const [oldCaller, newCaller, ...old] = await Promise.all([
    startInstance('old'),
    startInstance('new'),
    start('old'),
    start('old'),
  ]);
  const sent: string[] = [];
  const pairs = new Set<string>();
  let isUpgraded = false;
  const traffic = Object.entries({ old: oldCaller, new: newCaller }).map(async ([from, caller]) => {
    while (!isUpgraded) {
      const value = `${from} ${sent.length}`;
      sent.push(value);
      const [replies] = await Promise.all([
        caller.call('send', request, { values: [value] }),
        caller.call('emit', event, value),
      ]);
      expect(replies).toMatchObject([{ value }]);
      pairs.add(`${from} to ${replies[0].by}`);
    }
  });

  const fresh: typeof old = [];
  const upgrade = async () => {
    for (const leaving of old) {
      const coming = await start('new');
      fresh.push(coming);
      await coming.take(40);
      await leaving.take(leaving.handled.length + 40);
      await leaving.stop();
    }
    await fresh[0].take(fresh[0].handled.length + 40);
    isUpgraded = true;
  };
  await Promise.all([upgrade(), ...traffic]);

  const handledBy = (instances: typeof old) => instances.flatMap(({ handled }) => handled.map(({ data }) => data));
  await Promise.race(fresh.map((each) => each.until(() => handledBy([...old, ...fresh]).length >= sent.length)));
  expect(handledBy([...old, ...fresh]).sort()).toEqual(sent.sort());
  for (const instances of [old, fresh])
    expect(new Set(handledBy(instances).map((value) => value.split(' ')[0]))).toEqual(new Set(['old', 'new']));
  expect([...pairs].sort()).toEqual(['new to new', 'new to old', 'old to new', 'old to old']);
});
