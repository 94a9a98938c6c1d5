import { once } from 'node:events';
import { createServer as createHttpServer } from 'node:http';
import { createServer } from 'node:net';
import { Duplex } from 'node:stream';
import { createSecureContext } from 'node:tls';
import { inspect } from 'node:util';
import { expect, test } from '@jest/globals';
import { parseBrokerUrl } from '../../../lib/client/options/broker-url.js';
import {
  AuthenticationError,
  ConfigurationError,
  connect,
  ConnectionError,
  TimeoutError,
} from '../../../lib/client/index.js';
import { open, scripted, startBroker, startPeer } from '../../support/broker.js';
import { makeCertificates } from '../../support/certificates.js';
import { later } from '../../support/cleanup.js';
import { failureOf, Log } from '../../support/events.js';
import { OPENS } from '../../support/stand-in.js';

const certificates = await makeCertificates();
const everything = (value: unknown) => inspect(value, { depth: 12 });

async function listen(server, host = '127.0.0.1') {
  await once(server.listen(0, host), 'listening');
  later(() => server.close());
  return server.address().port;
}

test.each([
  ['amqp://host', { host: 'host', port: undefined }],
  [
    ' AMQPS://u%40x:p%2F%3A%25@host/ ',
    { scheme: 'amqps', credentials: { username: 'u@x', password: 'p/:%' }, virtualHost: undefined },
  ],
  ['amqp://[::1]:1234/my%20vhost', { host: '::1', port: 1234, virtualHost: 'vhost:my vhost' }],
  ['amqp://host/%2F', { virtualHost: 'vhost:/' }],
  ['wss://host/$servicebus/websocket?a=1', { path: '/$servicebus/websocket?a=1', virtualHost: undefined }],
  [
    'Endpoint=sb://ns.servicebus.windows.net/;SharedAccessKeyName=n;SharedAccessKey=a+b=',
    { scheme: 'amqps', credentials: { username: 'n', password: 'a+b=' } },
  ],
])('the URL %s is read', (url, parts) => {
  expect(parseBrokerUrl(url).parts).toMatchObject(parts);
});

test.each([
  'user:hunter2@host',
  'http://user:hunter2@host',
  'amqp://user:hunter2@',
  'amqp://user:hunter2@host:99999',
  'amqp://user:hunter2%zz@host',
  'amqp://user:hunter2/x@host',
  'amqp://user:12#hunter2@host',
  'amqp://user:12/hunter2@host',
  'amqp://host?password=hunter2',
  'Endpoint=sb://host/;SharedAccessKey=hunter2',
])('the URL %s is refused, without its password', async (url) => {
  const error = await failureOf(connect({ url }));
  expect(error).toBeInstanceOf(ConfigurationError);
  expect(error.message).toContain('malformed');
  expect(everything(error)).not.toContain('hunter2');
});

test.each([
  [{}, 'options.url is missing'],
  [{ urls: ['amqp://a'] }, 'Did you mean "url"?'],
  [{ url: 'amqp://a', idleTimeout: '5s' }, 'options.idleTimeout must be a number of milliseconds'],
  [{ url: 'amqp://a', errorPolicy: { delay: -1 } }, 'options.errorPolicy.delay must be'],
  [{ url: 'amqp://a', tls: {} }, 'Use an amqps://'],
  [{ url: 'amqp://a', dialect: 'kafka' }, "'rabbitmq'"],
  [{ url: 'amqp://u:p@a', sasl: false }, 'Credentials need SASL'],
])('the options %j are refused', async (options, cause) => {
  await expect(connect(options as any)).rejects.toThrow(cause);
});

test('a refused login is final at once, and no object shows the password', async () => {
  const broker = await startBroker({ users: { 'a@b': 'swordfish2/' } });
  const errors = new Log();
  const error = await failureOf(connect({ url: broker.url.replace('//', '//a%40b:swordfish3@'), onError: errors.add }));
  expect([error instanceof AuthenticationError, errors.items]).toEqual([true, []]);
  expect(error.message).toBe(
    `${broker.url}: The peer refused the login (SASL PLAIN). Check the user name and the password.`,
  );
  const byUrl = await open(broker.url.replace('//', '//a%40b:swordfish2%2F@'));
  const byOption = await open(broker.url, { credentials: { username: 'a@b', password: 'swordfish2/' } });
  expect(everything([error, byUrl, byOption]).match(/.*(swordfish|73 77 6f 72).*/g)).toBeNull();
});

test.each([
  ['marked as a refusal', { properties: { 'amqp:connection-establishment-failed': true } }],
  ['of Qpid without any room', { ...OPENS.qpid, maxFrameSize: 0, channelMax: 0 }],
])('an open %s is no connection, also if its close comes later', async (_, theirOpen) => {
  const peer = await startPeer();
  const [lines, states] = [new Log<string>(), new Log()];
  const failure = failureOf(connect({ url: peer.url, trace: lines.add, onStateChange: states.add }));
  const script = await peer.accept();
  await script.handshake(theirOpen);
  await lines.find((line) => /<-.* open /.test(line));
  script.send({ kind: 'close', error: { condition: 'amqp:not-found' } });
  expect([(await failure).condition, states.items]).toEqual(['amqp:not-found', ['failed']]);
});

test('with credentials it never falls back to ANONYMOUS', async () => {
  const peer = await startPeer();
  const failure = failureOf(connect({ url: peer.url, credentials: { username: 'u', password: 'p' } }));
  const script = await peer.accept();
  await expect(script.handshake({}, ['ANONYMOUS'])).rejects.toThrow('hung up');
  expect((await failure).message).toContain('offers the SASL mechanisms ANONYMOUS, but not SCRAM-SHA-256, PLAIN');
});

test('a credentials provider is asked on each connect, and its failure is retried', async () => {
  const users = { u: 'p2' };
  const broker = await startBroker({ users });
  const states = new Log();
  let asked = 0;
  const credentials = async () =>
    ++asked === 1 ? Promise.reject(new Error('vault is down')) : { username: 'u', password: `p${asked}` };
  await open(broker.url, { credentials, onStateChange: states.add });
  users.u = 'p3';
  broker.disconnectAll();
  expect([await states.count(3), asked]).toEqual([['connected', 'reconnecting', 'connected'], 3]);
});

test('a custom mechanism, XOAUTH2 and no SASL at all are what goes on the wire', async () => {
  const peer = await startPeer();
  const first = async (options, offered) => {
    const connecting = connect({ url: peer.url, ...options });
    const script = await peer.accept();
    await script.handshake({}, offered);
    await (await connecting).close({ timeout: 0 });
    return script.received[0].body;
  };
  const custom = ({ username }) => ({ name: 'CUSTOM', initialResponse: () => Buffer.from(username) });
  expect(await first({ sasl: [custom], credentials: { username: 'u' } }, ['CUSTOM'])).toMatchObject({
    mechanism: 'CUSTOM',
    initialResponse: Buffer.from('u'),
  });
  expect(await first({ credentials: { token: 't' } }, ['PLAIN', 'XOAUTH2'])).toMatchObject({ mechanism: 'XOAUTH2' });
  expect(await first({ sasl: false }, [])).toMatchObject({ kind: 'open', hostname: '127.0.0.1' });
});

test('an unreachable broker is retried with a report, then fails with the system error', async () => {
  const broker = await startBroker();
  await broker.stop();
  const errors = new Log();
  const error = await failureOf(
    connect({ url: broker.url, errorPolicy: { delay: 1, maxRetries: 2 }, onError: errors.add }),
  );
  expect(error).toBeInstanceOf(ConnectionError);
  expect([error.code, error.cause.code, errors.items.length]).toEqual(['ECONNREFUSED', 'ECONNREFUSED', 2]);
  await expect(connect({ url: broker.url, errorPolicy: { startupTimeout: 30 }, onError() {} })).rejects.toThrow(
    'that the broker is running',
  );
});

test('a signal and a timeout both end the wait for a peer that never answers', async () => {
  const peer = await startPeer();
  const controller = new AbortController();
  const aborted = failureOf(connect({ url: peer.url, signal: controller.signal }));
  const script = await peer.accept();
  controller.abort('enough');
  expect(await aborted).toBe('enough');
  await script.closed;
  expect(
    await failureOf(connect({ url: peer.url, connectTimeout: 20, errorPolicy: { maxRetries: 0 } })),
  ).toBeInstanceOf(TimeoutError);
});

test('close meets its deadline against a peer that never answers, and closed can be awaited late', async () => {
  const { connection, script } = await scripted();
  const opening = connection.openSender('q');
  await script.acceptLink();
  const sender = await opening;
  const unanswered = failureOf(sender.send({ body: 1 }));
  await connection.close({ timeout: 20 });
  await script.closed;
  expect([
    (await unanswered).name,
    connection.state,
    await connection.closed,
    sender.state,
    await sender.closed,
  ]).toEqual(['ClosedError', 'closed', undefined, 'closed', undefined]);
  await expect(connection.openSender('q')).rejects.toThrow('was closed');
});

test('a port that speaks something else says what', async () => {
  const http = await listen(createHttpServer());
  const old = await listen(createServer((socket) => socket.resume().end('AMQP\x00\x00\x09\x01')));
  const tls = await startBroker({ tls: certificates.server });
  await expect(connect({ url: `amqp://127.0.0.1:${http}` })).rejects.toThrow('speaks HTTP');
  await expect(connect({ url: `amqp://127.0.0.1:${old}` })).rejects.toThrow('speaks AMQP 0-9-1');
  await expect(connect({ url: `amqps://127.0.0.1:${http}` })).rejects.toThrow('does not speak TLS');
  await expect(connect({ url: `amqp://127.0.0.1:${tls.port}`, errorPolicy: { maxRetries: 0 } })).rejects.toThrow(/TLS/);
});

test('TLS sends SNI, and refuses an untrusted certificate or another host name', async () => {
  const names: string[] = [];
  const SNICallback = (name, done) => (names.push(name), done(null, createSecureContext(certificates.server)));
  const { port } = await startBroker({ tls: { ...certificates.server, SNICallback } });
  const tls = { ca: certificates.ca };
  expect([(await open(`amqps://localhost:${port}`, { tls })).state, names]).toEqual(['connected', ['localhost']]);
  expect((await failureOf(connect({ url: `amqps://localhost:${port}` }))).code).toBe('UNABLE_TO_VERIFY_LEAF_SIGNATURE');
  expect((await failureOf(connect({ url: `amqps://127.0.0.1:${port}`, tls }))).code).toBe(
    'ERR_TLS_CERT_ALTNAME_INVALID',
  );
});

test('a TLS option that is undefined keeps its default', async () => {
  const names: string[] = [];
  const SNICallback = (name, done) => (names.push(name), done(null, createSecureContext(certificates.server)));
  const { port } = await startBroker({ tls: { ...certificates.server, SNICallback } });
  const tls = { ca: certificates.ca, servername: undefined, checkServerIdentity: undefined };
  await open(`amqps://localhost:${port}`, { tls, errorPolicy: { maxRetries: 0 } });
  expect(names).toEqual(['localhost']);
});

test('a stream whose write throws fails the connection with that cause', async () => {
  const cause = new Error('the tunnel is not open');
  const write = () => {
    throw cause;
  };
  const createStream = () => new Duplex({ read() {}, write });
  const error = await failureOf(connect({ url: 'amqp://localhost', createStream, errorPolicy: { maxRetries: 0 } }));
  expect(error).toMatchObject({ name: 'ConnectionError', cause });
});

test('a stream that createStream hands over paused is read', async () => {
  const peer = await startPeer();
  const connecting = open('amqp://localhost', { createStream: async () => (await peer.createStream()).pause() });
  await (await peer.accept()).handshake();
  expect((await connecting).state).toBe('connected');
});

test('an IPv6 host reaches createStream without its brackets', async () => {
  const peer = await startPeer();
  const targets: unknown[] = [];
  const connecting = open('amqp://[::1]/v', { createStream: (target) => (targets.push(target), peer.createStream()) });
  expect((await (await peer.accept()).handshake()).hostname).toBe('vhost:v');
  await connecting;
  expect(targets).toEqual([{ host: '::1', port: 5672 }]);
});
