import { BLANK_STAMP, ORDERED, patternOf, REQUESTS } from './patterns.mjs';

const IN_FLIGHT = 1000;

/** Sends the numbers in order. It sends one again only if it was told of a failure, so a loss stays a loss. */
export class Producer {
  /** It sends no number from this one on, which keeps messages back for the faults still to come. */
  limit = 0;
  pending = 0;
  failedEmits = 0;
  failedRequests = 0;

  /** It stays within `maxLead` of the consumers, so that every fault meets traffic on both sides. */
  constructor(client, ledger, maxLead) {
    Object.assign(this, { client, ledger, maxLead });
  }

  allow(limit) {
    this.limit = Math.floor(limit);
    this.pump();
  }

  pump() {
    const { ledger } = this;
    while (ledger.sent < this.limit && this.pending < IN_FLIGHT && ledger.sent - ledger.done < this.maxLead) {
      this.pending++;
      this.#send(ledger.nextNumber());
    }
  }

  #send(n) {
    const pattern = patternOf(n);
    const isRequest = pattern === REQUESTS;
    this.client[isRequest ? 'send' : 'emit'](
      pattern,
      pattern === ORDERED ? { n, stamp: BLANK_STAMP } : { n },
    ).subscribe({
      next: (reply) => {
        if (isRequest && reply === -n) this.ledger.markDone(n);
        else if (isRequest) this.ledger.fail(`Request ${n} got the reply ${reply}`);
      },
      complete: () => {
        this.pending--;
        this.pump();
      },
      error: () => {
        this[isRequest ? 'failedRequests' : 'failedEmits']++;
        this.ledger.noteReport();
        setTimeout(() => this.#send(n), 200).unref();
      },
    });
  }
}
