import { NO_BYTES } from '../codec/views.js';

/** The client's side of one SASL exchange. A method throws to refuse what the server sent. */
export interface SaslMechanism {
  readonly name: string;
  initialResponse?(): Buffer | undefined;
  respond?(challenge: Buffer): Buffer;
  /** Checks the server's last word, once it has reported success. */
  verify?(additionalData: Buffer | undefined): void;
}

/** SASL ANONYMOUS (RFC 4505). */
export function saslAnonymous(): SaslMechanism {
  return { name: 'ANONYMOUS', initialResponse: () => Buffer.from('anonymous') };
}

/** SASL PLAIN (RFC 4616). */
export function saslPlain(username: string, password: string): SaslMechanism {
  return { name: 'PLAIN', initialResponse: () => Buffer.from(`\0${username}\0${password}`) };
}

/** SASL EXTERNAL (RFC 4422): the identity is that of the TLS client certificate. */
export function saslExternal(): SaslMechanism {
  return { name: 'EXTERNAL', initialResponse: () => NO_BYTES };
}

/** SASL XOAUTH2, with a bearer token. */
export function saslXoauth2(username: string, token: string): SaslMechanism {
  return {
    name: 'XOAUTH2',
    initialResponse: () => Buffer.from(`user=${username}\x01auth=Bearer ${token}\x01\x01`),
    // A challenge here reports an error, and an empty answer asks for the outcome.
    respond: () => NO_BYTES,
  };
}
