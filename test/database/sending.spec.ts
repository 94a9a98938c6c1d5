import { describe, expect, test } from '@jest/globals';
import { LinkError, MessageTooLargeError, SendError, TimeoutError } from '../../lib/client/index.js';
import { RowSetAsideError } from '../../lib/database/index.js';
import { DRIVERS, eventually, startDatabase } from '../support/databases.js';
import { deferred, range } from '../support/events.js';
import { openStore, outputs } from '../support/message-store.js';

const MISSING = new LinkError('No such queue', { condition: 'amqp:not-found' });
const FULL = new SendError('Rejected', { outcome: 'rejected' });
const failing = (bad: string, error: Error) => (name: string) => name === bad && Promise.reject(error);

describe.each(DRIVERS)('$name', (target) => {
  async function start(options = {}) {
    const db = await startDatabase(target);
    const app = await db.connect(options);
    return { db, ...app, ...(await openStore(app.database)) };
  }

  test('a transaction commits while the broker is down, and its outputs follow when it is back', async () => {
    const { db, store, broker, book, sent } = await start();
    broker.isUp = false;
    await store.transact((tx) => book(tx, 'a').then(() => outputs('a')));
    expect(await db.booked()).toEqual(['a']);
    await db.makeDue();
    broker.isUp = true;
    expect(await sent.count(1)).toEqual(['a']);
  });

  test('health has the number and the age of unsent rows', async () => {
    const { db, store, broker } = await start();
    broker.isUp = false;
    for (const name of ['a', 'b']) await store.transact(async () => outputs(name));
    await db.age(1);
    await eventually(() => store.health.oldestUnsentAge >= 86_400_000);
    expect(store.health).toEqual({ unsent: 2, setAside: 0, oldestUnsentAge: expect.closeTo(86_400_000, -5) });
  });

  test('instances that sweep at once send each row once', async () => {
    const { db, commit, sent } = await start();
    await Promise.all(range(250).map((n) => commit(n, () => outputs(`${n}`))));
    const others = await Promise.all(range(2).map(async () => openStore((await db.connect()).database)));
    await db.makeDue();
    await eventually(async () => (await db.count('outputs IS NOT NULL')) === 0);
    const all = [sent, ...others.map((other) => other.sent)].flatMap(({ items }) => items.map(Number));
    expect(all.sort((a, b) => a - b)).toEqual(range(250));
  });

  test("the sweep leaves the rows of another connection's name", async () => {
    const { db, database, commit, sent } = await start();
    const other = await openStore(database, 'Default');
    other.broker.isUp = false;
    await other.commit('1', () => outputs('theirs'));
    await commit('2', () => outputs('ours'));
    await db.makeDue();
    await eventually(async () => (await db.count('outputs IS NULL')) > 0);
    expect(sent.items).toEqual(['ours']);
  });

  test('a send that is never answered holds up no other row', async () => {
    const { db, commit, broker, sent } = await start({ poolSize: 1 });
    const tried = deferred();
    broker.answer = (name) => name === 'stuck' && (tried.resolve(), deferred().promise);
    await commit('1', () => outputs('stuck'));
    await db.makeDue();
    await tried.promise;
    await commit('2', () => outputs('free'));
    await db.makeDue();
    expect(await sent.count(1)).toEqual(['free']);
  });

  test('only what has failed is sent again', async () => {
    const { db, handle, broker, sent } = await start();
    broker.answer = failing('b', MISSING);
    await handle('1', () => outputs('a', 'b', 'c'));
    broker.answer = () => {};
    await db.makeDue();
    expect(await sent.count(3)).toEqual(['a', 'c', 'b']);
  });

  test('a row that can never be sent is set aside at once', async () => {
    const { store, handle, broker, troubles } = await start();
    broker.answer = failing('huge', new MessageTooLargeError(2, 1, "the broker's limit"));
    await handle('1', () => outputs('huge'));
    expect(troubles.items.map(({ error }) => error)).toEqual([expect.any(RowSetAsideError)]);
    await eventually(() => store.health.setAside === 1);
    expect(store.health.unsent).toBe(0);
  });

  test('a row that cannot be read is set aside', async () => {
    const { db, commit, troubles } = await start();
    await commit('1', () => outputs('a'));
    await db.rows(`UPDATE ${db.table} SET outputs = 'garbage'`);
    await db.makeDue();
    expect((await troubles.count(1))[0].error).toBeInstanceOf(RowSetAsideError);
  });

  test('a row that keeps being refused is set aside after sendAttempts', async () => {
    const { db, handle, broker, troubles } = await start({ sendAttempts: 2 });
    broker.answer = failing('a', MISSING);
    await handle('1', () => outputs('a'));
    await db.makeDue();
    expect((await troubles.count(2)).map(({ error }) => error.name)).toEqual(['LinkError', 'RowSetAsideError']);
  });

  test('an outage never sets a row aside', async () => {
    const { db, handle, broker } = await start({ sendAttempts: 1 });
    broker.answer = failing('a', new TimeoutError('No answer'));
    await handle('1', () => outputs('a'));
    expect(await db.count('refusals = 0 AND set_aside IS NULL AND outputs IS NOT NULL')).toBe(1);
  });

  test('a row that was set aside goes out once its cause is mended', async () => {
    const { db, handle, broker, sent } = await start({ sendAttempts: 1 });
    broker.answer = failing('a', MISSING);
    await handle('1', () => outputs('a'));
    broker.answer = () => {};
    await db.makeDue();
    expect(await sent.count(1)).toEqual(['a']);
  });

  test('a row that has to keep its order waits for room in a full queue', async () => {
    const { handle, broker, sent, troubles } = await start({ sendAttempts: 1 });
    broker.answer = failing('a', FULL);
    void troubles.count(1).then(() => (broker.answer = () => {}));
    await handle('1', () => outputs('a', 'b'), true);
    expect(sent.items).toEqual(['a', 'b']);
  });

  test('a row that is set aside lets its key go on', async () => {
    const { db, handle, broker } = await start({ sendAttempts: 1 });
    broker.answer = failing('a', MISSING);
    await handle('1', () => outputs('a'), true);
    expect(await db.count('set_aside IS NOT NULL')).toBe(1);
  });

  test('a duplicate sends what a dead process has left, before its message is accepted', async () => {
    const { commit, handle, sent } = await start();
    await commit('1', () => outputs('a'));
    await handle('1', () => outputs('never'));
    expect(sent.items).toEqual(['a']);
  });

  test('closing marks what has been sent', async () => {
    const { db, store } = await start();
    await store.transact(async () => outputs('a'));
    await store.close({ timeout: 10_000 });
    expect(await db.count('outputs IS NULL')).toBe(1);
  });
});
