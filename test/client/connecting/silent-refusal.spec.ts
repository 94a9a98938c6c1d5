import { skipTime } from '../../support/package-timers.js';
import { expect, test } from '@jest/globals';
import { once } from 'node:events';
import { createServer, type AddressInfo } from 'node:net';
import { EngineDriver } from '../../../lib/client/connecting/engine-driver.js';
import { connect } from '../../../lib/client/index.js';
import { Engine } from '../../../lib/engine/index.js';
import { later } from '../../support/cleanup.js';
import { failureOf } from '../../support/events.js';

test.each([
  [1000, /permissions on it\. RabbitMQ also needs an idleTimeout of at least 2000\.$/],
  [2000, /permissions on it\.$/],
  [0, /permissions on it\.$/],
])('a late hang-up after the login, with an idleTimeout of %d, names its likely causes', async (idleTimeout, fix) => {
  const server = createServer((socket) => {
    const engine = new Engine({ role: 'server', sasl: { mechanisms: ['ANONYMOUS'], authenticate: () => true } });
    new EngineDriver(engine, socket);
    engine.connection.handler = { onOpen: () => (skipTime(3000), socket.end()) };
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  later(() => void server.close());
  const url = `amqp://127.0.0.1:${(server.address() as AddressInfo).port}`;
  expect((await failureOf(connect({ url, idleTimeout }))).message).toMatch(fix);
});
