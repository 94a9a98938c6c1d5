import { buffer } from 'node:stream/consumers';
import { concat, defer, EMPTY, finalize, ignoreElements, lastValueFrom, map, Observable, of, tap } from 'rxjs';
import { clock } from '../world/clock.mjs';
import { nameOf } from '../world/world.mjs';
import { Emitter, scribbleOn } from './emitter.mjs';
import { acceptInTransaction, acceptOrReject, deliveryOf } from './jobs.mjs';
import { drawScript } from './scripts.mjs';

/** One call of one handler. It follows its script, and tells the journal. */
export class Run {
  #hasEnded = false;

  constructor(instance, pattern, handler, payload, context) {
    const { world } = instance;
    const [shape, name] = [pattern.handlers[handler], world.name('r')];
    const contexts = pattern.batch ? context.getBatch() : [context];
    const ids = contexts.map((each) => each.getMessage().messageId);
    const number = Math.max(...ids.map((id) => instance.countRun(`${id}/${handler}`)));
    const random = world.random.fork(`${ids}/${handler}/${number}`);
    const messages = ids.map((id) => world.plan.messages.find((message) => message.id === id));
    Object.assign(this, { instance, world, pattern, handler, shape, name, contexts, ids });
    this.payloads = pattern.batch ? payload : [payload];
    this.script = drawScript(world, random, { pattern, shape, messages, number });
    this.emits = new Emitter(instance, random, name, pattern.transaction).draw(shape !== 'sync');
    world.tally('shape', shape);
    const deliveries = contexts.map(deliveryOf);
    world.note('began', { work: name, ids, deliveries, pattern: pattern.name, handler, instance: instance.name });
    if (pattern.transaction === 'database') context.getTransaction().book(name);
    const { signal } = context;
    const onAbort = () => world.note('aborted', { work: name, reason: nameOf(signal.reason) });
    if (signal.aborted) onAbort();
    else signal.addEventListener('abort', onAbort);
  }

  /** Returns what the handler returns. */
  start() {
    if (this.pattern.blocksFor && this.handler === 0) {
      this.world.note('blocked', { duration: this.pattern.blocksFor });
      clock.block(this.pattern.blocksFor);
    }
    if (!this.pattern.isStream) this.#read(this.payloads);
    return { sync: () => this.#sync(), Promise: () => this.#promise(), Observable: () => this.#observable() }[
      this.shape
    ]();
  }

  #sync() {
    for (const emit of this.emits) emit();
    this.#finish();
    return this.#value(1);
  }

  async #promise() {
    try {
      if (this.pattern.isStream) this.#read([await buffer(this.payloads[0])]);
      for (const emit of this.emits) {
        const awaited = emit();
        if (awaited) await lastValueFrom(awaited);
      }
      for (const [index, settlement] of this.script.settlements.entries()) {
        if (settlement?.isAwaited) await acceptInTransaction(this.instance, this.contexts[index], this.#accepting);
      }
    } catch (error) {
      this.#end('failed', nameOf(error));
      throw error;
    }
    if (this.script.duration > 0) await lastValueFrom(this.#wait(this.script.duration));
    this.#finish();
    return this.#value(1);
  }

  #observable() {
    const { values, duration } = this.script;
    const pause = () => this.#wait(Math.ceil(duration / (values + 1)));
    return concat(
      ...this.emits.map((emit) => defer(() => emit() ?? EMPTY).pipe(ignoreElements())),
      ...Array.from({ length: values }, (_, index) => pause().pipe(map(() => this.#value(index + 1)))),
      pause().pipe(
        tap(() => this.#finish()),
        ignoreElements(),
      ),
    ).pipe(
      tap({ error: (error) => this.#end('failed', nameOf(error)) }),
      finalize(() => this.#end('stopped')),
    );
  }

  #wait(duration) {
    if (duration === 0) return of(0);
    return new Observable((subscriber) => {
      if (duration !== Infinity) this.world.after(duration, () => of(0).subscribe(subscriber));
    });
  }

  #read(payloads) {
    for (const [index, payload] of payloads.entries()) {
      const body = Buffer.isBuffer(payload) ? payload.toString('latin1') : JSON.stringify(payload);
      this.world.note('read', { work: this.name, id: this.ids[index], body });
      scribbleOn(payload);
    }
  }

  #value(number) {
    const value = { id: `${this.name}.reply${number}` };
    if (this.pattern.isRequest) this.world.note('replied', { work: this.name, ...value, body: JSON.stringify(value) });
    return value;
  }

  /** Settles by hand, and throws, as the script says. */
  #finish() {
    const { settlements, result, make, thrown } = this.script;
    for (const [index, settlement] of settlements.entries()) {
      if (settlement?.isAwaited) continue;
      const context = this.contexts[index];
      const settle = () =>
        settlement.isInTransaction
          ? acceptOrReject(this.instance, context, this.#accepting, () => this.#settle(context, 'reject'))
          : this.#settle(context, settlement.action);
      if (settlement?.after !== undefined) this.world.after(settlement.after, settle);
      else if (settlement) settle();
    }
    this.#end(result, thrown);
    if (make) throw make();
  }

  get #accepting() {
    return { mode: this.pattern.acceptsIn, run: this.name, mayFail: this.script.mayTrouble };
  }

  #settle(context, action) {
    const { world, name } = this;
    const details = { work: name, delivery: deliveryOf(context), action };
    try {
      world.watch(action, context[action]());
      world.note('settled by hand', details);
      world.tally('by hand', action);
    } catch (error) {
      world.note('could not settle', { ...details, error: nameOf(error) });
    }
  }

  #end(result, thrown) {
    if (!this.#hasEnded) this.world.note('ended', { work: this.name, result, thrown });
    this.#hasEnded = true;
  }
}
