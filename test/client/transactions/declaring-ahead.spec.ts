import { expect, test } from '@jest/globals';
import { decodeMessage } from '../../../lib/engine/index.js';
import { open, startBroker, startProxy } from '../../support/broker.js';
import { Log } from '../../support/events.js';

/** A connection that has just committed so many transactions, and its conversation with the coordinators. */
async function after(transactions: number) {
  const proxy = await startProxy((await startBroker()).url);
  const said = new Log<string>();
  proxy.intercept((frame, from) => {
    const { body, payload } = frame;
    if (from === 'broker' && body?.kind === 'disposition') said.add(body.state!.kind);
    if (from === 'broker' || !payload) return frame;
    const [id, fail] = (decodeMessage(payload).body as any).value;
    said.add(id ? `${fail ? 'rollback' : 'commit'} ${id}` : 'declare');
    return frame;
  });
  const connection = await open(proxy.url);
  for (let count = 0; count < transactions; count++) await connection.transaction(() => {});
  const declares = (count: number) => said.until((all) => all.filter((one) => one === 'declared').length >= count);
  return { connection, proxy, said, declares };
}

test('a few transactions declare nothing that they do not use', async () => {
  const { said } = await after(3);
  expect(said.items).toEqual([1, 2, 3].flatMap((n) => ['declare', 'declared', `commit txn-${n}`, 'accepted']));
});

test('in a run of transactions the next declare shares the round trip of a commit', async () => {
  const { connection, said, declares } = await after(6);
  await declares(7);
  const before = said.items.length;
  await connection.transaction(() => {});
  expect(said.items.slice(before, before + 2)).toEqual(['commit txn-7', 'declare']);
});

test('a transaction that was declared ahead and not needed is rolled back', async () => {
  const { said } = await after(4);
  expect(await said.find((one) => one.startsWith('rollback'))).toBe('rollback txn-5');
});

test('one whose coordinator was lost meanwhile is replaced', async () => {
  const { connection, proxy, declares } = await after(4);
  await declares(5);
  proxy.detachLinks(({ target }) => target?.kind === 'coordinator');
  await proxy.once(({ body }, from) => from === 'client' && body?.kind === 'end');
  expect(await connection.transaction(({ id }) => String(id))).toBe('txn-6');
});
