import { expect, jest, test } from '@jest/globals';
import { parseBrokerUrl } from '../../../lib/client/options/broker-url.js';
import { ConnectionClosedError, ConnectionRedirectError } from '../../../lib/client/index.js';
import { resolveOptions } from '../../../lib/client/connection-options.js';
import { redirectTarget } from '../../../lib/client/connecting/redirect.js';
import { open, scripted, startBroker, startPeer, startProxy } from '../../support/broker.js';
import { later } from '../../support/cleanup.js';
import { failureOf, Log } from '../../support/events.js';
import { isCollected } from '../../support/garbage.js';

test('a connection that the policy gives up on ends its receivers with the error', async () => {
  const { connection, script } = await scripted({ errorPolicy: { maxRetries: 0 } });
  const opening = connection.openReceiver('q');
  await script.acceptLink();
  const next = failureOf((await opening)[Symbol.asyncIterator]().next());
  script.send({ kind: 'close', error: { condition: 'com.vendor:maintenance', info: { until: 5 } } });
  const error = await connection.closed;
  expect([error instanceof ConnectionClosedError, error!.info, await next, connection.state]).toEqual([
    true,
    { until: 5 },
    error,
    'failed',
  ]);
});

test.each(['failRead', 'failWrite'])(
  'after %s the system error is reported with its code, and it reconnects',
  async (fault) => {
    const [peer, errors] = [await startPeer(), new Log()];
    const connecting = open(peer.url, { createStream: peer.createStream, onError: errors.add });
    const script = await peer.accept();
    await script.handshake();
    const connection = await connecting;
    const cause = Object.assign(new Error('broken pipe'), { code: 'EPIPE' });
    script[fault](cause);
    const opening = connection.openSender('q');
    const again = await peer.accept();
    await again.handshake();
    await again.acceptLink();
    await opening;
    expect(errors.items).toMatchObject([{ scope: 'connection', error: { code: 'EPIPE', cause } }]);
  },
);

test('a blocked event loop is not mistaken for a silent peer', async () => {
  const { connection, script } = await scripted({ idleTimeout: 400, errorPolicy: { maxRetries: 0 } });
  // The heartbeat is in the socket while the clock jumps past the timeout, as after a long synchronous task.
  script.send(undefined);
  await Promise.resolve();
  const now = performance.now.bind(performance);
  const clock = jest.spyOn(performance, 'now').mockImplementation(() => now() + 60_000);
  later(() => clock.mockRestore());
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 60);
  const opening = connection.openSender('q');
  await script.acceptLink();
  expect((await opening).state).toBe('open');
});

test('a connection redirect is followed to a listed host', async () => {
  const broker = await startBroker();
  const states = new Log();
  const { connection, script } = await scripted({ onStateChange: states.add });
  script.send({
    kind: 'close',
    error: { condition: 'amqp:connection:redirect', info: { 'network-host': '127.0.0.1', port: broker.port } },
  });
  await states.count(3);
  expect(connection.dialect).toBe('embedded');
});

test('a redirect goes to another host only when allowed, and never from TLS to plain text', () => {
  const target = (info, options = {}) => {
    const settings = resolveOptions({ url: ['amqps://u:p@a.test', 'amqp://plain.test'], ...options });
    return String(
      redirectTarget(new ConnectionRedirectError('', { info }), parseBrokerUrl('amqps://u:p@a.test'), settings),
    );
  };
  expect(() => target({ 'network-host': 'b.test' })).toThrow('allowRedirects');
  expect(target({ 'network-host': 'b.test', port: 5672 }, { allowRedirects: ['B.test'] })).toBe('amqps://b.test:5672');
  expect(() => target({ 'network-host': 'plain.test', port: 5672 }, { allowRedirects: true })).toThrow(
    'from TLS to plain text',
  );
  expect(() => target({ 'network-host': 'b.test', scheme: 'amqp' }, { allowRedirects: true })).toThrow(
    'from TLS to plain text',
  );
  expect(() => target({ 'network-host': 'a.test/@x' }, { allowRedirects: true })).toThrow('no valid host');
});

test.each(['onError', 'onStateChange', 'trace'])('an async %s that rejects is only warned of', async (option) => {
  const warnings = new Log();
  const spy = jest.spyOn(process, 'emitWarning').mockImplementation(warnings.add);
  later(() => spy.mockRestore());
  const broker = await startBroker();
  await open(broker.url, { [option]: () => Promise.reject(new Error('the log is down')) });
  broker.disconnectAll();
  expect((await warnings.count(1))[0]).toContain('the log is down');
});

test('a wait that has timed out during an outage is not kept until its end', async () => {
  const [proxy, errors] = [await startProxy((await startBroker()).url), new Log()];
  const connection = await open(proxy.url, { onError: errors.add });
  proxy.isRefusing = true;
  proxy.cut();
  await errors.count(1);
  const error = await failureOf(connection.beginTransaction({ timeout: 1 })).then((value) => new WeakRef(value));
  expect(await isCollected(error)).toBe(true);
});
