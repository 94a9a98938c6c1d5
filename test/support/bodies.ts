import { createHash } from 'node:crypto';
import type { Connection } from '../../lib/client/index.js';
import { unique } from './broker.js';
import { range } from './events.js';

/** On both sides of each size at which a read or a write changes how it uses memory. */
const SIZES = [10, 300_000, 245, 16_000, 17_000, 1_500_000, 3, 65_000, 66_000, 131_000, 262_200, 300_000, 40];

/** Bytes that differ for each `n` and at each place, so that any mix-up shows. */
export const bodyOf = (n: number, size = SIZES[n % SIZES.length]) =>
  createHash('shake128', { outputLength: size }).update(String(n)).digest();

export const digestOf = (bytes: unknown) =>
  createHash('sha1')
    .update(bytes as Buffer)
    .digest('hex');

/** Sends bodies of many sizes, five at a time, and reads none of what comes back until all of it has. */
export async function passMixedBodies(connection: Connection, count = 65) {
  const queue = unique();
  const sender = await connection.openSender({ queue });
  const receiver = await connection.openReceiver({ queue });
  let next = 0;
  const sending = range(5).map(async () => {
    while (next < count) {
      const body = bodyOf(next++);
      const sent = sender.send({ body });
      // A caller may use its buffer again as soon as `send` has returned.
      body.fill(0);
      await sent;
    }
  });
  const deliveries = await Promise.all(range(count).map(() => receiver.receive()));
  await Promise.all([...sending, ...deliveries.map((delivery) => delivery!.accept())]);
  return {
    sent: range(count).map((n) => digestOf(bodyOf(n))),
    received: deliveries.map((delivery) => digestOf(delivery!.message.body)),
  };
}
