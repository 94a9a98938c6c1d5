import { setMaxListeners } from 'node:events';
import type { AmqpDatabase } from '../../lib/database/index.js';
import { MessageStore, type Effects, type HandleOptions } from '../../lib/database/message-store.js';
import type { Trouble } from '../../lib/database/sending/outlet.js';
import { consumerPrefix, rowIdOf } from '../../lib/database/table/row-id.js';
import type { StoredOutput } from '../../lib/database/table/stored-outputs.js';
import { later } from './cleanup.js';
import { Log } from './events.js';

export const rowId = (id: unknown) => rowIdOf(consumerPrefix('default', { queue: 'in' }, 'in'), id)!;

/** Outputs whose "message" is their name. */
export const outputs = (...names: string[]): Effects => ({
  outputs: names.map((name) => ({ pattern: 'out', address: { queue: 'out' }, message: Buffer.from(name) })),
});

/** A store whose broker is a list. Set `broker.isUp` or `broker.answer` to make it fail. */
export async function openStore(database: AmqpDatabase, connection = 'default') {
  const [sent, troubles] = [new Log<string>(), new Log<Trouble & { error: any }>()];
  const broker = { isUp: true, answer: (() => {}) as (name: string) => unknown };
  const store = await MessageStore.open(
    database,
    connection,
    {
      isReachable: async () => broker.isUp,
      async send({ message }: StoredOutput) {
        await broker.answer(String(message));
        sent.add(String(message));
      },
      report: troubles.add,
    },
    new AbortController().signal,
  );
  later(() => store.close({ timeout: 200 }));
  const { signal } = new AbortController();
  setMaxListeners(0, signal);
  const commit = (id: unknown, work: (tx: unknown) => unknown, options: Partial<HandleOptions> = {}) =>
    store.handleOnce([rowId(id)], async (tx) => ({ outputs: [], ...((await work(tx)) as object) }), {
      signal,
      timeout: undefined,
      lockWaits: 0,
      ...options,
    });
  const handle = async (id: unknown, work: (tx: unknown) => unknown, inOrder = false) => {
    const handled = await commit(id, work);
    await handled.deliver({ inOrder, signal });
    return handled;
  };
  return { store, broker, sent, troubles, commit, handle, signal };
}
