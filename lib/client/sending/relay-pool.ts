import type { Sender } from './sender.js';

const MAX_RELAYS = 8;

/**
 * The anonymous links that carry replies. A broker gives a link only so much credit in a round trip, about 170 messages
 * on RabbitMQ, so another is opened when all are short of it.
 */
export class RelayPool {
  private readonly relays: Sender[] = [];

  constructor(private readonly open: () => Sender) {}

  choose(): Sender {
    const { relays } = this;
    for (let index = 0; index < relays.length; index++) {
      if (relays[index].state === 'failed') relays[index] = this.open();
      if (!relays[index].isShortOfCredit) return relays[index];
    }
    if (relays.length < MAX_RELAYS) return relays[relays.push(this.open()) - 1];
    return relays.reduce((best, relay) => (relay.pending < best.pending ? relay : best));
  }
}
