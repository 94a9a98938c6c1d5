import { readFileSync } from 'node:fs';
import { resolve } from 'node:path';

/** Test vectors from other projects. They are not part of this repository. */
export const vectorPath = (name: string) => resolve(process.env.AMQP_VECTORS ?? '../shared/vectors', name);

export const activeMqRecording = (): { from: string; frame: string; bytes: Buffer }[] =>
  readFileSync(vectorPath('activemq-transactions.jsonl'), 'utf8')
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line))
    .map(({ from, frame, hex }) => ({ from, frame, bytes: Buffer.from(hex, 'hex') }));
