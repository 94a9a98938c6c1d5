import { once } from 'node:events';
import { expect, test } from '@jest/globals';
import rhea from 'rhea';
import { WebSocketServer } from 'ws';
import { connect } from '../../lib/client/index.js';
import { open, startBroker } from '../support/broker.js';
import { makeCertificates } from '../support/certificates.js';
import { later } from '../support/cleanup.js';
import { failureOf, Log } from '../support/events.js';
import { proton } from '../support/proton.js';

test('Proton and rhea exchange messages through the embedded broker', async () => {
  const broker = await startBroker({ maxFrameSize: 4096, idleTimeout: 10_000 });
  const connection = rhea.create_container().connect({ host: '127.0.0.1', port: broker.port, reconnect: false });
  later(() => connection.on('disconnected', () => {}).close());
  const answer = once(connection.open_receiver('to-rhea'), 'message');
  const sender = connection.open_sender('to-proton');
  await once(sender, 'sendable');
  sender.send({ body: 'a'.repeat(100_000), application_properties: { from: 'rhea' } });
  expect(await proton('forwarder', broker.url, 'to-proton', 'to-rhea').result()).toEqual([
    { length: 100_000, properties: { from: 'rhea' } },
  ]);
  expect((await answer)[0].message).toMatchObject({
    body: 'A'.repeat(100_000),
    application_properties: { from: 'proton' },
  });
});

function rheaContainer() {
  const [container, bodies] = [rhea.create_container(), new Log()];
  container.on('message', ({ message }) => bodies.add(message.body)).on('disconnected', () => {});
  return { container, bodies };
}

test('WebSocket reaches rhea', async () => {
  const { container, bodies } = rheaContainer();
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0, path: '/amqp' });
  server.on('connection', (socket) => container.websocket_accept(socket as any, {}));
  await once(server, 'listening');
  later(() => server.close());
  const sender = await (await open(`ws://127.0.0.1:${(server.address() as any).port}/amqp`)).openSender('q');
  await sender.send({ body: 'x'.repeat(200_000) });
  expect(bodies.items).toEqual(['x'.repeat(200_000)]);
});

test("TLS with a client certificate logs in to rhea by EXTERNAL, and rhea's certificate is checked", async () => {
  const { ca, server: own, client } = await makeCertificates();
  const { container, bodies } = rheaContainer();
  const options = {
    ...own,
    ca,
    transport: 'tls',
    host: '127.0.0.1',
    port: 0,
    enable_sasl_external: true,
    requestCert: true,
    rejectUnauthorized: true,
  };
  const server = container.listen(options as any);
  await once(server, 'listening');
  later(() => server.close());
  const { port } = server.address() as any;
  const trace: string[] = [];
  const connection = await open(`amqps://localhost:${port}`, {
    tls: { ca, ...client },
    trace: (line) => trace.push(line),
  });
  await (await connection.openSender('q')).send({ body: 1 });
  expect([bodies.items, trace[1]]).toEqual([[1], expect.stringContaining('mechanism="EXTERNAL"')]);
  const refusal = (url, tls) => failureOf(connect({ url, tls, errorPolicy: { maxRetries: 0 } }));
  expect((await refusal(`amqps://127.0.0.1:${port}`, { ca, ...client })).code).toBe('ERR_TLS_CERT_ALTNAME_INVALID');
  expect((await refusal(`amqps://localhost:${port}`, client)).code).toMatch(/SELF_SIGNED|UNABLE_TO_VERIFY/);
  expect((await refusal(`amqps://localhost:${port}`, { ca })).name).toBe('ConnectionError');
});
