// Text is only parsed here. Nothing connects, and no name is resolved.
import { ok } from 'node:assert';
import { inspect } from 'node:util';
import { ConfigurationError } from '../../../lib/client/errors.js';
import { parseBrokerUrl } from '../../../lib/client/options/broker-url.js';
import { accepts } from '../checks.mjs';
import { mutateText } from '../mutations.mjs';

const SECRET = 's3cr3t';
const HOSTS = [
  'broker.example',
  '127.0.0.1',
  '[::1]',
  '[::1',
  '',
  'b\u00fccher.example',
  'xn--.example',
  '%00',
  '0x7f.1',
];
const PORTS = ['', '', ':5672', ':0', ':65535', ':65536', ':-1', ':'];
const PATHS = ['', '', '/', '/vhost', '/%2F', '/%', '/%c3', '/a/../b', '/ws?x=1', '#top'];
const TOKENS = [...':/@?#%;=[]\\', '//', '%40', 'Endpoint=sb:', ';Endpoint='];

export function generate(dice) {
  const damaged = (text) => (dice.oneIn(3) ? mutateText(dice, text, TOKENS) : text);
  const host = damaged(dice.pick(HOSTS) + dice.pick(PORTS));
  // People forget to escape these in a password.
  const password =
    dice.some(1, () => dice.pick([...TOKENS, '12'])).join('') + SECRET + dice.some(1, () => dice.pick(TOKENS));
  if (dice.oneIn(3)) {
    const fields = [
      `Endpoint=sb://${host}/`,
      'SharedAccessKeyName=name',
      `${dice.pick(['SharedAccessKey', 'SharedAccessSignature', ' sharedaccesskey '])}=${password}`,
      ...dice.some(2, () => dice.pick(['UseDevelopmentEmulator=true', 'EntityPath=q', 'Endpoint', '__proto__=1', ''])),
    ];
    const text = fields.toSpliced(dice.below(20), 1)[dice.pick(['slice', 'reverse'])]().join(';');
    return dice.oneIn(3) ? { text: mutateText(dice, text, TOKENS) } : { text, hidesSecret: true };
  }
  const scheme = dice.pick(['amqp', 'amqp', 'amqps', 'ws', 'wss', 'AMQP', 'http', 'constructor']);
  const text = `${scheme}://${dice.oneIn(4) ? '' : `user:${password}@`}${host}${damaged(dice.pick(PATHS))}`;
  return dice.oneIn(3) ? { text: mutateText(dice, text, TOKENS) } : { text, hidesSecret: true };
}

/** Damage can move the secret into the host's place, where nothing could know it. An error never shows it. */
export function check({ text, hidesSecret }) {
  return accepts([ConfigurationError], () => {
    let url;
    try {
      url = parseBrokerUrl(text);
    } catch (error) {
      ok(!error.message.includes(SECRET) && error.cause === undefined, 'The error shows the secret');
      throw error;
    }
    ok(url.host !== '' && Number.isInteger(url.port) && url.port >= 0 && url.port < 65_536, 'It has no host and port');
    if (hidesSecret) ok(!`${url} ${inspect(url)}`.includes(SECRET), 'The URL shows the secret');
  });
}
