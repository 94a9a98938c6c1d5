import crypto from 'node:crypto';
import { syncBuiltinESMExports } from 'node:module';

const UUID = 'xxxxxxxx-xxxx-4xxx-8xxx-xxxxxxxxxxxx';

/** Lets UUIDs follow `Math.random`, which each instance of the application seeds. */
export function installSeededUuids() {
  crypto.randomUUID = () => UUID.replace(/x/g, () => Math.floor(Math.random() * 16).toString(16));
  syncBuiltinESMExports();
}

/** Draws that depend on their label alone, so that drawing more in one place changes nothing in another. */
export class Random {
  #state = 0x811c9dc5;

  constructor(label) {
    this.label = String(label);
    for (const char of this.label) this.#state = Math.imul(this.#state ^ char.charCodeAt(0), 0x01000193);
  }

  fork(label) {
    return new Random(`${this.label}/${label}`);
  }

  /** From 0 up to 1: a counter, scrambled by MurmurHash3's finalizer. */
  next() {
    let bits = (this.#state = (this.#state + 0x9e3779b9) | 0);
    bits = Math.imul(bits ^ (bits >>> 16), 0x85ebca6b);
    bits = Math.imul(bits ^ (bits >>> 13), 0xc2b2ae35);
    return ((bits ^ (bits >>> 16)) >>> 0) / 2 ** 32;
  }

  chance(probability) {
    return this.next() < probability;
  }

  /** A whole number, both ends included. */
  between(least, most) {
    return least + Math.floor(this.next() * (most - least + 1));
  }

  pick(items) {
    return items[this.between(0, items.length - 1)];
  }

  /** One of the items, as often as its `weight` says. */
  weighted(items) {
    let left = this.next() * items.reduce((sum, { weight = 1 }) => sum + weight, 0);
    return items.find(({ weight = 1 }) => (left -= weight) < 0);
  }
}
