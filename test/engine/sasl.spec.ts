import { expect, jest, test } from '@jest/globals';
import { AuthenticationError, saslAnonymous, saslPlain, saslScramSha256, saslXoauth2 } from '../../lib/engine/index.js';
import { enginePair } from '../support/engines.js';

function login(mechanisms, offered, authenticate: any = () => true) {
  const trace: string[] = [];
  const { client, pump } = enginePair({
    client: { sasl: { mechanisms }, trace: (line) => trace.push(line) },
    server: { sasl: { mechanisms: offered, authenticate } },
  });
  pump();
  return { client, trace };
}

test('the first of our mechanisms that is offered is used, and the trace hides its secret', () => {
  const seen: string[] = [];
  const { client, trace } = login(
    [saslXoauth2('u', 'token'), saslPlain('u', 'hunter2'), saslAnonymous()],
    ['ANONYMOUS', 'PLAIN'],
    (name, response) => seen.push(`${name} ${response}`) > 0,
  );
  expect([client.connection.isActive, seen]).toEqual([true, ['PLAIN \0u\0hunter2']]);
  expect(trace[1]).toBe('-> [0] sasl-init mechanism="PLAIN" initialResponse="<hidden>"');
});

test('AMQP_TRACE=1 writes the same trace to standard error', () => {
  const written = jest.spyOn(console, 'error').mockImplementation(() => {});
  const environment = jest.replaceProperty(process, 'env', { ...process.env, AMQP_TRACE: '1' });
  const { trace } = login([saslPlain('u', 'hunter2')], ['PLAIN']);
  environment.restore();
  // The client has a trace of its own, so these lines are the server's.
  const lines = written.mock.calls.map(([line]) => line);
  written.mockRestore();
  expect(lines).toContain(trace[1].replace('->', '<-'));
  expect(lines.join()).not.toContain('hunter2');
});

test('a refusal and a lack of common mechanisms are authentication errors', () => {
  for (const { client } of [
    login([saslPlain('u', 'p')], ['PLAIN'], () => false),
    login([saslPlain('u', 'p')], ['ANONYMOUS']),
  ]) {
    expect(client.error).toBeInstanceOf(AuthenticationError);
  }
});

test('XOAUTH2 sends the bearer token in its form', () => {
  expect(String(saslXoauth2('u', 't').initialResponse!())).toBe('user=u\x01auth=Bearer t\x01\x01');
});

// The exchange of RFC 7677, section 3.
const NONCE = 'rOprNGfwEbeRWgbNEkqO';
const BOTH = `${NONCE}%hvYDpWUa2RaTCAfuxFIlj)hNlF$k0`;
const SERVER_FIRST = `r=${BOTH},s=W22ZaJ0SNY7soEsUEjb6gQ==,i=4096`;
const SERVER_FINAL = 'v=6rriTRBi23WpRR/wtup+mMhUZUn/dB5nLTJRsjl95G4=';

function scram(serverFirst: string, serverFinal?: string) {
  const said: string[] = [];
  const challenges = [serverFirst, serverFinal];
  const next = (response) => {
    said.push(String(response));
    const challenge = challenges.shift();
    return challenge === undefined ? true : { challenge: Buffer.from(challenge), next };
  };
  return {
    ...login([saslScramSha256('user', 'pencil', NONCE)], ['SCRAM-SHA-256'], (_, response) => next(response)),
    said,
  };
}

test("SCRAM-SHA-256 gives the RFC's messages", () => {
  const { client, said } = scram(SERVER_FIRST, SERVER_FINAL);
  expect(said).toEqual([`n,,n=user,r=${NONCE}`, `c=biws,r=${BOTH},p=dHzbZapWIk4jUhN+Ute9ytag9zjfMHgsqmmiz7AndVQ=`, '']);
  expect(client.connection.isActive).toBe(true);
});

test.each([
  ['a wrong signature', SERVER_FIRST, SERVER_FINAL.replace('6', '7'), /did not prove/],
  ['no signature', SERVER_FIRST, undefined, /did not prove/],
  ['another nonce', SERVER_FIRST.replace('rOpr', 'xxxx'), SERVER_FINAL, /nonce/],
  ['an endless iteration count', `${SERVER_FIRST}000000`, SERVER_FINAL, /iteration count/],
])('SCRAM refuses a server with %s', (_, first, final, cause) => {
  expect(scram(first, final).client.error!.message).toMatch(cause);
});
