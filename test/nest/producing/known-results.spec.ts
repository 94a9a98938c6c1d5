import { expect, test } from '@jest/globals';
import { catchError, concatAll, concatMap, count, from, of, type Observable } from 'rxjs';
import { ClosedError, ConfigurationError, MessageTooLargeError } from '../../../lib/index.js';
import { all, done, onRequest, startApp, startClient } from '../../support/app.js';
import { startBroker } from '../../support/broker.js';
import { deferred, range, turn } from '../../support/events.js';

/** More than fit on the stack, if each began within the end of the one before. */
const MANY = 2000;

/** The errors of many calls that wait in `concatMap` behind a slow step. */
async function failuresOf(call: () => Observable<unknown>): Promise<unknown[]> {
  const step = (index: number) => (index === 0 ? turn() : call().pipe(catchError((error: unknown) => of(error))));
  return (await all(from(range(MANY + 1)).pipe(concatMap(step)))).slice(1);
}

test.each(['emit', 'send'] as const)('each %s of a long batch hears that the client is closed', async (method) => {
  const client = startClient((await startBroker()).url);
  await client.close();
  const failures = await failuresOf(() => client[method]('p', 1));
  expect(failures.filter((error) => error instanceof ClosedError)).toHaveLength(MANY);
});

test('each request of a long batch hears that its sender refuses it', async () => {
  const { url } = await startBroker();
  await startApp(url, [onRequest('echo', (data) => data)]);
  const client = startClient(url, { maxMessageSize: 1024 });
  await done(client.send('echo', 1));
  const failures = await failuresOf(() => client.send('echo', 'x'.repeat(1024)));
  expect(failures.filter((error) => error instanceof MessageTooLargeError)).toHaveLength(MANY);
});

test('many emits that were accepted may be awaited in order behind a slow step', async () => {
  const client = startClient((await startBroker()).url);
  const emits = range(MANY).map((index) => client.emit('p', index));
  expect(await done(from([done(emits[MANY - 1]), ...emits]).pipe(concatAll(), count()))).toBe(MANY + 1);
});

test('the hooks get a failure at the call only if its subscriber has left', async () => {
  const reported = deferred<unknown>();
  const client = startClient((await startBroker()).url, { errorHooks: [{ onError: reported.resolve }] });
  await client.connect();
  const heard = deferred<unknown>();
  client.emit('heard', { big: 1n }).subscribe({ error: heard.resolve });
  client
    .emit('left', undefined)
    .subscribe({ error() {} })
    .unsubscribe();
  await heard.promise;
  expect(await reported.promise).toMatchObject({ error: expect.any(ConfigurationError) });
});
