import { AmqpClientProxy, AmqpServer } from 'nestjs-amqp10';
import { clock } from '../world/clock.mjs';
import { nameOf } from '../world/world.mjs';
import { createApplication } from './application.mjs';
import { closeAndReopen } from './closing.mjs';
import { observe } from './observer.mjs';

export const HEALTH_INTERVAL = 500;

/** Starts, stops and watches the application, as an operator would. Each start makes a new instance. */
export class Service {
  /** The instance that is listening, if one is. */
  current = undefined;
  #runs = new Map();
  #pauses = new Map();

  constructor(world, broker, database) {
    Object.assign(this, { world, broker, database });
  }

  /** Tries until an instance listens, as a fault may fall into its start. */
  async start() {
    const { world } = this;
    const countRun = (key) => this.#runs.set(key, (this.#runs.get(key) ?? 0) + 1).get(key);
    const instance = { world, countRun, name: world.name('instance') };
    const app = (instance.app = await createApplication(instance, this.broker, this.database));
    // Nest has just drawn its ids from a store that it keeps between runs.
    const jitter = world.random.fork(instance.name);
    Math.random = () => jitter.next();
    Object.assign(instance, { client: app.get(AmqpClientProxy), server: app.get(AmqpServer) });
    instance.server.status.subscribe((status) => (instance.status = status));
    try {
      const listening = app.listen();
      world.watch('listen', listening);
      await listening;
    } catch (error) {
      world.note('could not start', { error: nameOf(error), text: error.message });
      await world.watch('close', app.close());
      await world.sleep(2000);
      return this.start();
    }
    this.current = instance;
    this.#pauses.clear();
    world.note('started', { instance: instance.name });
    this.#watchHealth(instance);
    if (world.plan.observer) observe(this, instance);
  }

  /** Returns false if no instance is listening. */
  stop() {
    const { world, current } = this;
    if (!current) return false;
    this.current = undefined;
    world.note('stopping', { instance: current.name });
    const closed = world.watch('close', current.app.close(), world.plan.timeouts.shutdownTimeout + 2500);
    return closed.then(() => world.note('stopped', { instance: current.name }));
  }

  restart() {
    const stopped = this.stop();
    return stopped && stopped.then(() => this.start());
  }

  /** Returns false if no instance is listening, or its client is closed already. */
  closeClient(options) {
    const { current } = this;
    if (!current || current.isClientClosed) return false;
    current.isClientClosed = true;
    return closeAndReopen(this, current, options).then(() => (current.isClientClosed = false));
  }

  pause({ name, queue }) {
    if (!this.current) return;
    this.world.note('paused', { queue });
    this.#pauses.set(queue, name);
    this.current.server.pause(name);
  }

  /** Resumes by the name that paused, as patterns may share the queue. */
  resume({ queue }) {
    if (!this.current || !this.#pauses.has(queue)) return;
    this.world.note('resumed', { queue });
    this.current.server.resume(this.#pauses.get(queue));
  }

  #watchHealth(instance, before) {
    if (this.current !== instance) return;
    const { ready, consumers } = instance.server.health();
    const stalled = Object.keys(consumers).filter((pattern) => consumers[pattern].stalled);
    const health = { ready, status: instance.status, stalled };
    if (JSON.stringify(health) !== before) this.world.note('health', health);
    clock.after(HEALTH_INTERVAL, () => this.#watchHealth(instance, JSON.stringify(health)));
  }
}
