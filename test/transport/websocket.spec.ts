import { once } from 'node:events';
import { connect, type AddressInfo } from 'node:net';
import { pipeline } from 'node:stream';
import { expect, test } from '@jest/globals';
import { createWebSocketStream, WebSocketServer } from 'ws';
import { done, onRequest, startApp } from '../support/app.js';
import { brokerUrl, unique } from '../support/broker.js';
import { later } from '../support/cleanup.js';

/** A ws:// URL that leads to the broker under test. */
async function startBridge() {
  const url = new URL(await brokerUrl());
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0 });
  server.on('connection', (socket) => {
    const stream = createWebSocketStream(socket);
    pipeline(stream, connect({ host: url.hostname, port: Number(url.port), noDelay: true }), stream, () => {});
  });
  later(() => server.close());
  await once(server, 'listening');
  return `ws://${url.username && `${url.username}:${url.password}@`}127.0.0.1:${(server.address() as AddressInfo).port}`;
}

test('a request is answered over a WebSocket', async () => {
  const pattern = unique();
  const { client } = await startApp(await startBridge(), [onRequest(pattern, (n) => n + 1)]);
  expect(await done(client.send(pattern, 1))).toBe(2);
});
