import { describe, expect, test } from '@jest/globals';
import { afterMicrotasks } from '../../lib/timing/clock.js';
import { DRIVERS, startDatabase } from '../support/databases.js';
import { deferred, range } from '../support/events.js';
import { openStore, outputs } from '../support/message-store.js';

describe.each(DRIVERS)('$name', (target) => {
  test.each([
    ['goes at once while no transaction waits', 1, ['a']],
    ['waits for others while transactions wait', 2, []],
  ])('a committed row %s for a connection', async (_, others, sentAtOnce) => {
    const db = await startDatabase(target);
    const { commit, sent, signal } = await openStore((await db.connect({ maxTransactions: 1 })).database);
    const handled = await commit('first', () => outputs('a'));
    const release = deferred();
    const running = range(others).map((n) => commit(n, () => release.promise));
    const delivered = handled.deliver({ inOrder: false, signal });
    await new Promise<void>(afterMicrotasks);
    const early = [...sent.items];
    await delivered;
    release.resolve();
    await Promise.all(running);
    expect([early, sent.items]).toEqual([sentAtOnce, ['a']]);
  });
});
