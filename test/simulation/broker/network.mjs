import { AsyncResource } from 'node:async_hooks';
import { Duplex } from 'node:stream';
import { clock } from '../world/clock.mjs';

/** One connection in memory. Bytes take time, keep their order, and are lost if it breaks under them. */
export class Cable {
  /** The broker's end: `onData(bytes)` and `onEnd()`. */
  broker = undefined;
  isBroken = false;
  /** The longest time for which the application wrote nothing. */
  longestSilence = 0;
  #wroteAt = clock.now;
  #arrivals = { broker: 0, application: 0 };
  /** As a socket does, it reads in the async context in which it was made. */
  #context = new AsyncResource('Cable');

  constructor(random, latency) {
    this.random = random;
    this.latency = latency;
    this.stream = new Duplex({
      read() {},
      write: (bytes, _encoding, done) => {
        this.#noteSilence();
        this.#carry('broker', () => this.broker.onData(bytes));
        done();
      },
      destroy: (error, done) => {
        this.#noteSilence();
        this.#carry('broker', () => this.broker.onEnd());
        done(error);
      },
    });
  }

  /** Sends to the application, sometimes in two parts, so that a fault can fall inside a frame. */
  send(bytes) {
    const at = this.random.chance(0.15) ? this.random.between(1, bytes.length) : bytes.length;
    for (const part of [bytes.subarray(0, at), bytes.subarray(at)]) if (part.length > 0) this.#push(Buffer.from(part));
  }

  end() {
    this.#push(null);
  }

  /** Nothing passes any more, and neither end is told. */
  freeze() {
    this.isBroken = true;
  }

  cut() {
    this.freeze();
    const reset = Object.assign(new Error('read ECONNRESET'), { code: 'ECONNRESET' });
    this.#context.runInAsyncScope(() => this.stream.destroy(reset));
    this.broker.onEnd();
  }

  #push(bytes) {
    this.#carry('application', () => this.#context.runInAsyncScope(() => this.stream.push(bytes)));
  }

  #noteSilence() {
    if (!this.isBroken) this.longestSilence = Math.max(this.longestSilence, clock.now - this.#wroteAt);
    this.#wroteAt = clock.now;
  }

  #carry(end, arrive) {
    this.#arrivals[end] = Math.max(this.#arrivals[end], clock.now + this.random.between(0, this.latency));
    clock.after(this.#arrivals[end] - clock.now, () => this.isBroken || arrive());
  }
}
