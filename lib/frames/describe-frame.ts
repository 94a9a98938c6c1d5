import { printable } from '../codec/printable.js';
import type { Frame } from './performatives.js';

const SECRET_FIELDS = new Set(['initialResponse', 'response', 'challenge', 'additionalData']);
const SECRET_KEYS = /secret|passw|token|credential|authoriz|signature/i;

/** A frame as plain JSON data, with secrets hidden. Of a payload only the size is shown: it may hold a token. */
export function frameToJson({ channel, body, payload }: Frame): Record<string, unknown> {
  const fields = body ? (plain(body) as object) : { kind: 'empty' };
  return { channel, ...fields, ...(payload && { payloadSize: payload.length }) };
}

/** A frame as one readable line, with secrets hidden. */
export function describeFrame(frame: Frame): string {
  const { channel, kind, ...fields } = frameToJson(frame);
  const shown = Object.entries(fields).filter(([, value]) => value !== false);
  const text = shown.map(([name, value]) => ` ${name}=${JSON.stringify(value)}`).join('');
  return printable(`[${channel as number}] ${kind as string}${text}`, 2000);
}

function plain(value: unknown): unknown {
  if (typeof value === 'bigint') return value.toString();
  if (typeof value !== 'object' || value === null) return value;
  if (Buffer.isBuffer(value)) return value.toString('hex');
  if (Array.isArray(value)) return value.map(plain);
  if ('toJSON' in value && typeof value.toJSON === 'function') return value;
  const entries: [unknown, unknown][] = value instanceof Map ? [...value] : Object.entries(value);
  return Object.fromEntries(
    entries
      .filter(([, field]) => field !== undefined)
      .map(([key, field]) => {
        // Cut short, since each map that is the key of another doubles the escapes.
        const name = typeof key === 'string' ? key : printable(String(JSON.stringify(plain(key))), 200);
        return [name, SECRET_FIELDS.has(name) || SECRET_KEYS.test(name) ? '<hidden>' : plain(field)];
      }),
  );
}
