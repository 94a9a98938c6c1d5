import { BrokerConnection } from './connection.mjs';
import { Cable } from './network.mjs';
import { describe, Queue } from './queue.mjs';

/** The simulated broker. It takes its framing from the product's engine, and all that it does with messages is its own. */
export class Broker {
  queues = new Map();
  connections = new Set();
  /** Functions that are asked about each `{ act, queue, id, reply }`. The acts are connect, send, confirm, declare and commit. */
  refusals = new Set();

  constructor(world) {
    this.world = world;
    this.way = world.plan.way;
    const { patterns, observer } = world.plan;
    for (const { queue } of observer ? [...patterns, observer] : patterns)
      this.queues.set(queue, new Queue(this, queue, true));
  }

  /** For the option `createStream`. */
  createStream = () => {
    const { world } = this;
    if (this.refuses({ act: 'connect' })) throw Object.assign(new Error('refused'), { code: 'ECONNREFUSED' });
    const name = world.name('c');
    const cable = new Cable(world.random.fork(name), world.plan.latency);
    this.connections.add(new BrokerConnection(this, cable, name));
    return cable.stream;
  };

  declare(name) {
    if (!this.queues.has(name)) this.queues.set(name, new Queue(this, name, false));
    return this.queues.get(name);
  }

  refuses(attempt) {
    const isRefused = [...this.refusals].some((refuses) => refuses(attempt));
    if (isRefused) this.world.note('refused', attempt);
    return isRefused;
  }

  /** Decides about a message that was sent: `{ store }` takes it, or `{ refusal }` is the outcome. */
  admit(address, message) {
    const { world, way } = this;
    const { queue: name, delay } = way.personality.route(address, message);
    const { id, reply, request } = describe(message);
    const attempt = { act: 'send', queue: name, id, reply, request };
    const queue = this.queues.get(name);
    if (!queue) {
      world.note('refused', attempt);
      return { refusal: way.personality.unroutable };
    }
    if (this.refuses(attempt)) return { refusal: { kind: 'rejected', error: { condition: 'amqp:not-allowed' } } };
    if (delay <= 0) return { store: (details) => queue.add(message, details) };
    return {
      store(details) {
        world.note('scheduled', { queue: name, ...describe(message), delay, ...details });
        world.after(delay, () => queue.add(message, { ...details, by: 'schedule' }));
      },
    };
  }
}
