// What a broker says of itself, and how it spells addresses and delays.
import { serveManagement } from './management.mjs';

const RABBITMQ_DELAY_UNIT = 100;

export const generic = {
  open: { offeredCapabilities: ['ANONYMOUS-RELAY', 'DELAYED_DELIVERY'] },
  addressOf: (queue) => queue,
  queueOf: (address) => address,
  createsQueues: true,
  unroutable: { kind: 'rejected', error: { condition: 'amqp:not-found' } },
  route: (address, { messageAnnotations }) => ({
    queue: address,
    delay: Number(messageAnnotations?.['x-opt-delivery-time'] ?? 0) - Date.now(),
  }),
};

/** RabbitMQ 4.0, on which the application's queues are of one type. */
export function rabbitMq(queueType) {
  const queueOf = (address) => /^\/queues\/(.+)$/.exec(address)?.[1];
  return {
    open: { offeredCapabilities: ['ANONYMOUS-RELAY'], properties: { product: 'RabbitMQ', version: '4.0.5' } },
    addressOf: (queue) => `/queues/${queue}`,
    queueOf,
    unroutable: { kind: 'released' },
    nodes: { '/management': (link, connection) => serveManagement(link, connection, queueType) },
    // The exchanges and queues that make up a delay are not kept: the annotations say what they would do.
    route(address, { messageAnnotations = {} }) {
      if (!address.startsWith('/exchanges/')) return { queue: queueOf(address), delay: 0 };
      const levels = Object.keys(messageAnnotations).flatMap((key) => /^x-delay-(\d+)$/.exec(key)?.[1] ?? []);
      return {
        queue: messageAnnotations['x-delay-to'].replace('queue:', ''),
        delay: levels.reduce((sum, level) => sum + RABBITMQ_DELAY_UNIT * 2 ** level, 0),
      };
    },
  };
}
