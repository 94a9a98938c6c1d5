import {
  ClosedError,
  ConnectionError,
  UnsupportedError,
  type Connection,
  type NodeAddress,
  type Receiver,
} from '../../client/index.js';
import { describeAddress } from '../../client/internal.js';
import type { Consumer } from './consumer.js';
import type { Route } from './route.js';
import type { QueueClaims } from './shared-queues.js';

/** A broker may also end the connection because it is asked, and would do so each time. */
const MAX_CUTS = 3;

/**
 * Fails the start for what a consumer's handlers need and the broker cannot do. One whose link waits for a blocked
 * broker is checked later, as is its queue, and is then given up.
 */
export async function checkBrokerSupport(consumer: Consumer, queues: QueueClaims): Promise<void> {
  if (consumer.receiver.state !== 'opening') return check(consumer);
  consumer.putOffCheck = () => void checkOnceOpen(consumer, queues);
  consumer.putOffCheck();
}

async function checkOnceOpen(consumer: Consumer, queues: QueueClaims): Promise<void> {
  try {
    await consumer.receiver.opened({ timeout: Infinity });
    const clash = queues.claim([consumer]);
    if (clash) for (const each of clash.pair) each.giveUp(clash.error);
    else await check(consumer);
    consumer.putOffCheck = undefined;
  } catch (error) {
    if (!(error instanceof ClosedError)) consumer.giveUp(error as Error);
  }
}

async function check({ routes, receiver, connection }: Consumer): Promise<void> {
  for (const route of routes) {
    if (route.waitsInBroker) await checkLongWaits(route, receiver);
    for (const { name, transactional } of route.handlers) {
      if (!transactional || (transactional.mode ?? 'broker') !== 'broker') continue;
      try {
        await requireTransactions(connection);
      } catch (cause) {
        if (!(cause instanceof UnsupportedError)) throw cause;
        throw new UnsupportedError(
          `${name} is @AmqpTransactional(), but ${cause.message.replace(/^The/, 'the')}. Use ` +
            "@AmqpTransactional({ mode: 'deferred' }): it holds emits until the handler succeeds, at least once and not atomically. " +
            "Or use the mode 'database', which commits them with the handler's writes",
          { cause },
        );
      }
    }
  }
}

async function checkLongWaits(route: Route, receiver: Receiver): Promise<void> {
  const handler = route.handlers.find(({ hasLongWaits }) => hasLongWaits)!;
  try {
    await requireScheduling(handler.name, route.place.address, receiver);
  } catch (error) {
    if (handler.retries(true)) throw error;
    // It is tried again only for a message that has no caller, and may never get one.
    route.waitsInBroker = false;
  }
}

async function requireScheduling(name: string, address: NodeAddress, receiver: Receiver): Promise<void> {
  const { broker } = receiver;
  const { inlet, isLog, retryOutcome } = receiver.sourcePlan!;
  // A blocked broker has not yet said what its queue can do.
  const canWait = retryOutcome ?? receiver.blockage ?? (inlet && broker.features.scheduling && !isLog);
  if (!canWait) {
    throw new UnsupportedError(
      `${name} has retry delays long enough to wait in the broker, which ${broker.name} cannot do for ` +
        `${describeAddress(address)}. Shorten them, or let them wait in this process with inBrokerFrom: Infinity`,
    );
  }
  await receiver.physical!.dialect.verifyScheduling(address).catch((cause: Error) => {
    throw new UnsupportedError(
      `${name} has retry delays long enough to wait in the broker. ${cause.message} Or let them wait in this process with inBrokerFrom: Infinity`,
      { cause },
    );
  });
}

/** A cut says nothing about the broker, so the next connection is asked. */
async function requireTransactions(connection: Connection): Promise<void> {
  for (let cuts = 0; ; cuts++) {
    try {
      return await connection.requireTransactions();
    } catch (error) {
      if (!(error instanceof ConnectionError) || cuts === MAX_CUTS) throw error;
    }
  }
}
