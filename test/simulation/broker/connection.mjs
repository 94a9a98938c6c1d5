import { Engine, TransactionManager } from 'nestjs-amqp10/engine';
import { clock } from '../world/clock.mjs';
import { ConsumerLink, serveProducer } from './links.mjs';
import { Transactions } from './transactions.mjs';

const SASL = { mechanisms: ['ANONYMOUS'], authenticate: () => true, optional: true };

/** The broker's end of one connection. */
export class BrokerConnection {
  /** Each link that was attached, as `{ link, role, name }`. The role is consumer, producer or coordinator. */
  links = [];
  #temporaryQueues = [];
  #heartbeat = undefined;

  constructor(broker, cable, name) {
    Object.assign(this, { broker, cable, name, transactions: new Transactions(broker) });
    const { world, way } = broker;
    const engine = (this.engine = new Engine({ role: 'server', sasl: SASL, idleTimeout: world.plan.heartbeat }));
    engine.handler.onOutput = () => clock.after(0, () => this.#flush());
    engine.handler.onError = ({ message, condition }) => world.note('broker failed', { condition, message });
    engine.connection.handler = {
      onOpen: () => {
        engine.connection.open({ containerId: 'simulated', ...way.personality.open });
        this.#tick();
      },
      onSession: (session) => this.#serveSession(session),
      onClose: () => this.#onClose(),
    };
    cable.broker = { onData: (bytes) => engine.ingest(bytes), onEnd: () => engine.shutdown() };
    world.note('connected', { connection: name });
  }

  temporaryQueue(name) {
    this.#temporaryQueues.push(name);
    return this.broker.declare(name);
  }

  #serveSession(session) {
    const { way } = this.broker;
    const serve = (role, terminus, start) => (link) => {
      const node = way.personality.nodes?.[link.remote[terminus]?.address];
      if (node) return node(link, this);
      this.links.push({ link, role, name: start(link)?.name });
    };
    session.handler = {
      onSender: serve('consumer', 'source', (link) => new ConsumerLink(link, this)),
      onReceiver: serve('producer', 'target', (link) => serveProducer(link, this)),
      onCoordinator: serve('coordinator', 'target', (link) => {
        if (way.transactions) this.#serveCoordinator(link);
        else link.close({ condition: 'amqp:not-implemented' });
      }),
    };
    session.begin();
  }

  #serveCoordinator(link) {
    const { broker } = this;
    new TransactionManager(link, this.transactions.servedBy(link));
    const { onDelivery } = link.handler;
    link.handler.onDelivery = (delivery) => {
      if (broker.refuses({ act: 'read' })) return;
      if (broker.refuses({ act: 'answer' })) delivery.update = () => true;
      onDelivery(delivery);
      if (broker.way.coordinatorCredit) link.setCredit(broker.way.coordinatorCredit);
    };
    if (broker.way.coordinatorCredit) link.setCredit(broker.way.coordinatorCredit);
  }

  #flush() {
    const bytes = this.engine.takeOutput();
    if (bytes) this.cable.send(bytes);
  }

  #tick() {
    const next = this.engine.tick(clock.now);
    if (next !== undefined) this.#heartbeat = clock.after(Math.ceil(next - clock.now), () => this.#tick());
  }

  #onClose() {
    const { broker, cable } = this;
    clock.clear(this.#heartbeat);
    this.transactions.onConnectionEnd();
    for (const name of this.#temporaryQueues) broker.queues.delete(name);
    broker.connections.delete(this);
    broker.world.note('disconnected', { connection: this.name, longestSilence: cable.longestSilence });
    clock.after(0, () => {
      this.#flush();
      cable.end();
    });
  }
}
