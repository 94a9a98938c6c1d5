import { expect, test } from '@jest/globals';
import { Inject, Injectable } from '@nestjs/common';
import { AmqpClientProxy, ConfigurationError, type AmqpErrorEvent } from '../../lib/index.js';
import { createApp, done, startApp, startClient } from '../support/app.js';
import { startBroker } from '../support/broker.js';
import { deferred } from '../support/events.js';

@Injectable()
class AlertHook {
  constructor(@Inject('alert') private readonly alert: any) {}
  onError({ error }: AmqpErrorEvent) {
    this.alert(error);
  }
}

test.each([
  ['among the providers', [AlertHook]],
  ['that the module creates', []],
])('a hook %s gets a dependency whose factory connects', async (_which, listed) => {
  const alerted = deferred<unknown>();
  const useFactory = async (client: AmqpClientProxy) => {
    await client.connect();
    return alerted.resolve;
  };
  const providers = [...listed, { provide: 'alert', inject: [AmqpClientProxy], useFactory }];
  const { client } = await startApp((await startBroker()).url, [], { errorHooks: [AlertHook] }, { providers });
  client.emit('p', undefined);
  expect(await alerted.promise).toBeInstanceOf(ConfigurationError);
});

test('a hook that cannot be created fails the start', async () => {
  const { app } = await createApp((await startBroker()).url, [], { errorHooks: [AlertHook] });
  await expect(app.listen()).rejects.toThrow('The error hook AlertHook cannot be created');
});

test("the failure of a client's first emit reaches its hooks", async () => {
  const alerted = deferred<unknown>();
  startClient((await startBroker()).url, { errorHooks: [new AlertHook(alerted.resolve)] }).emit('p', undefined);
  expect(await alerted.promise).toBeInstanceOf(ConfigurationError);
});

test('connect opens a client whose connection was closed underneath it', async () => {
  const broker = await startBroker();
  const client = startClient(broker.url);
  await (await client.connect()).close();
  await client.connect();
  await done(client.emit('p', 1));
  expect(broker.messages('p')).toHaveLength(1);
});
