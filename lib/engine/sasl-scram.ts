import { createHash, createHmac, pbkdf2Sync, randomBytes, timingSafeEqual } from 'node:crypto';
import { NO_BYTES } from '../codec/views.js';
import { AuthenticationError } from './errors.js';
import type { SaslMechanism } from './sasl-mechanisms.js';

/** The server picks the count and the work blocks the thread, so it has a ceiling. */
const MAX_ITERATIONS = 1_000_000;

const hmac = (key: Buffer, text: string): Buffer => createHmac('sha256', key).update(text).digest();
const attribute = (message: string, name: string): string | undefined =>
  message
    .split(',')
    .find((part) => part.startsWith(`${name}=`))
    ?.slice(2);

/** SASL SCRAM-SHA-256 (RFC 7677), without channel binding. The server must prove that it knows the password too. */
export function saslScramSha256(
  username: string,
  password: string,
  nonce: string = randomBytes(24).toString('base64'),
): SaslMechanism {
  const name = username.normalize('NFKC').replaceAll('=', '=3D').replaceAll(',', '=2C');
  const clientFirst = `n=${name},r=${nonce}`;
  let serverSignature: Buffer | undefined;
  let isVerified = false;

  function prove(serverFirst: string): Buffer {
    const combinedNonce = attribute(serverFirst, 'r');
    const salt = attribute(serverFirst, 's');
    const iterations = Number(attribute(serverFirst, 'i'));
    if (!combinedNonce?.startsWith(nonce) || combinedNonce === nonce || !salt || attribute(serverFirst, 'm')) {
      throw new AuthenticationError("The server's SCRAM challenge is malformed or does not continue our nonce");
    }
    if (!Number.isInteger(iterations) || iterations < 1 || iterations > MAX_ITERATIONS) {
      throw new AuthenticationError(`The server's SCRAM iteration count is not between 1 and ${MAX_ITERATIONS}`);
    }
    const salted = pbkdf2Sync(password.normalize('NFKC'), Buffer.from(salt, 'base64'), iterations, 32, 'sha256');
    const clientKey = hmac(salted, 'Client Key');
    const withoutProof = `c=biws,r=${combinedNonce}`;
    const transcript = `${clientFirst},${serverFirst},${withoutProof}`;
    const signature = hmac(createHash('sha256').update(clientKey).digest(), transcript);
    serverSignature = hmac(hmac(salted, 'Server Key'), transcript);
    const proof = Buffer.from(clientKey.map((byte, index) => byte ^ signature[index]));
    return Buffer.from(`${withoutProof},p=${proof.toString('base64')}`);
  }

  function checkServer(serverFinal: Buffer | undefined): void {
    const claimed = Buffer.from(attribute(serverFinal?.toString() ?? '', 'v') ?? '', 'base64');
    isVerified = claimed.length === serverSignature?.length && timingSafeEqual(claimed, serverSignature);
    if (!isVerified) throw new AuthenticationError('The server did not prove that it knows the password (SCRAM)');
  }

  return {
    name: 'SCRAM-SHA-256',
    initialResponse: () => Buffer.from(`n,,${clientFirst}`),
    respond(challenge) {
      if (!serverSignature) return prove(challenge.toString());
      // Some servers send their signature as a second challenge, others with the outcome.
      checkServer(challenge);
      return NO_BYTES;
    },
    verify(additionalData) {
      if (!isVerified) checkServer(additionalData);
    },
  };
}
