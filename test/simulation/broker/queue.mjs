/** A queue or a log. It knows messages and outcomes, and nothing of frames. */
export class Queue {
  /** In a queue, the entries that wait. In a log, all. */
  entries = [];
  /** Each has `isReady`, `take(entry)` and, in a log, its `offset`. */
  consumers = new Set();
  #count = 0;

  /** Only a queue that the application's handlers read has the broker's ways. */
  constructor(broker, name, isInput) {
    Object.assign(this, { broker, name, isInput, way: isInput ? broker.way : {} });
  }

  add(message, details) {
    const { world } = this.broker;
    const entry = { name: world.name('e'), message, position: this.#count++, returns: 0, failures: 0 };
    world.note('stored', { queue: this.name, entry: entry.name, ...describe(message), ...details });
    this.entries.push(entry);
    this.dispatch();
  }

  dispatch() {
    for (const consumer of this.consumers) {
      while (consumer.isReady && this.entries.length > (this.way.isLog ? consumer.offset : 0)) {
        consumer.take(this.way.isLog ? this.entries[consumer.offset++] : this.entries.shift());
      }
    }
  }

  /** The message with what the broker tells about its earlier deliveries. */
  present({ message, position, returns, failures }, annotations) {
    const { isLog, countsFailures, deliveryLimit } = this.way;
    return {
      ...message,
      firstAcquirer: returns === 0,
      deliveryCount: countsFailures ? failures : undefined,
      messageAnnotations: {
        ...message.messageAnnotations,
        ...(isLog && { 'x-stream-offset': BigInt(position) }),
        ...(deliveryLimit && returns > 0 && { 'x-delivery-count': BigInt(returns) }),
        ...annotations,
      },
    };
  }

  settle(entry, { kind, deliveryFailed, undeliverableHere }) {
    if (kind === 'accepted' || this.way.isLog) return;
    if (kind === 'rejected' || undeliverableHere) return this.#discard(entry, 'rejection');
    if (kind === 'lost' || deliveryFailed) entry.failures++;
    if (++entry.returns > this.way.deliveryLimit) return this.#discard(entry, 'delivery limit');
    const isAhead = ({ position, returns }) => (this.way.linesUpReturns ? returns > 0 : position < entry.position);
    this.entries.splice(this.entries.findLastIndex(isAhead) + 1, 0, entry);
  }

  #discard({ message }, by) {
    if (this.way.hasRoute) this.broker.declare(`${this.name}.dlq`).add(message, { by });
    else this.broker.world.note('dropped', { queue: this.name, id: describe(message).id, by });
  }
}

/** What the journal says of a message. Every payload of the simulation begins with its id. */
export function describe({ body, correlationId, applicationProperties: flags = {} }) {
  const text = Buffer.isBuffer(body) ? body.toString('latin1') : String(body);
  const id = /^\{"id":"([^"]+)"/.exec(text)?.[1];
  if (correlationId === undefined) return { id, body: text };
  const reply = flags['reply-error'] ? 'error' : flags['reply-more'] ? 'more' : 'last';
  return { id, body: text, reply, request: correlationId };
}
