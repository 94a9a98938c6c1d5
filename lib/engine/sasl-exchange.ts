import { printable } from '../codec/printable.js';
import type { SaslFrameBody } from '../frames/performatives.js';
import { AuthenticationError, ConnectionError, protocolError } from './errors.js';
import type { SaslMechanism } from './sasl-mechanisms.js';

/** How a client authenticates. */
export interface SaslClientOptions {
  /** In order of preference. The first that the server offers is used. */
  mechanisms: readonly SaslMechanism[];
  hostname?: string;
}

/** A server's decision: let the client in, refuse it, or ask for more. */
export type SaslVerdict = boolean | { challenge: Buffer; next(response: Buffer): SaslVerdict };

/** How a server authenticates its clients. */
export interface SaslServerOptions {
  mechanisms: readonly string[];
  authenticate(mechanism: string, initialResponse: Buffer | undefined): SaslVerdict;
  /** Lets in a client that skips SASL. Default: false. */
  optional?: boolean;
}

/** One side of the SASL frames. It takes the peer's next frame and says whether the exchange has succeeded. */
export type SaslExchange = (body: SaslFrameBody) => boolean;
type Send = (body: SaslFrameBody) => void;

const UNAUTHORIZED = { condition: 'amqp:unauthorized-access' };
const outOfTurn = (body: SaslFrameBody): Error => protocolError('amqp:illegal-state', `Unexpected ${body.kind} frame`);

export function clientExchange({ mechanisms, hostname }: SaslClientOptions, send: Send): SaslExchange {
  let chosen: SaslMechanism | undefined;
  return (body) => {
    if (body.kind === 'sasl-mechanisms' && !chosen) {
      chosen = mechanisms.find(({ name }) => body.saslServerMechanisms.includes(name));
      if (!chosen) throw noCommonMechanism(mechanisms, body.saslServerMechanisms);
      send({ kind: 'sasl-init', mechanism: chosen.name, initialResponse: chosen.initialResponse?.(), hostname });
    } else if (body.kind === 'sasl-challenge' && chosen?.respond) {
      send({ kind: 'sasl-response', response: chosen.respond(body.challenge) });
    } else if (body.kind === 'sasl-outcome' && chosen) {
      if (body.code !== 'ok') throw refusal(chosen.name, body.code);
      chosen.verify?.(body.additionalData);
      return true;
    } else {
      throw outOfTurn(body);
    }
    return false;
  };
}

function noCommonMechanism(ours: readonly SaslMechanism[], theirs: string[]): Error {
  const names = ours.map(({ name }) => name).join(', ');
  const fix = names === 'ANONYMOUS' ? ' Give a user name and a password.' : '';
  const offered = printable(theirs.join(', '), 200);
  return new AuthenticationError(
    `The peer offers the SASL mechanisms ${offered}, but not ${names}.${fix}`,
    UNAUTHORIZED,
  );
}

function refusal(mechanism: string, code: string): Error {
  if (code === 'sys' || code === 'sys-temp') {
    return new ConnectionError(`The peer could not check the login, for a reason of its own (SASL outcome ${code})`);
  }
  const fix = mechanism === 'ANONYMOUS' ? 'Give a user name and a password' : 'Check the user name and the password';
  return new AuthenticationError(`The peer refused the login (SASL ${mechanism}). ${fix}.`, UNAUTHORIZED);
}

export function serverExchange(options: SaslServerOptions, send: Send): SaslExchange {
  let asked: Exclude<SaslVerdict, boolean> | undefined;
  send({ kind: 'sasl-mechanisms', saslServerMechanisms: [...options.mechanisms] });
  return (body) => {
    let verdict: SaslVerdict;
    if (body.kind === 'sasl-init' && !asked) {
      verdict =
        options.mechanisms.includes(body.mechanism) && options.authenticate(body.mechanism, body.initialResponse);
    } else if (body.kind === 'sasl-response' && asked) {
      verdict = asked.next(body.response);
    } else {
      throw outOfTurn(body);
    }
    if (typeof verdict === 'object') {
      asked = verdict;
      send({ kind: 'sasl-challenge', challenge: verdict.challenge });
      return false;
    }
    send({ kind: 'sasl-outcome', code: verdict ? 'ok' : 'auth' });
    if (!verdict) throw new AuthenticationError("The client's login was refused", UNAUTHORIZED);
    return true;
  };
}
