import { AsyncLocalStorage } from 'node:async_hooks';
import { concatMap, defer, lastValueFrom, Observable, of } from 'rxjs';
import { nameOf } from '../world/world.mjs';
import { outputPattern } from './contracts.mjs';

/** The application's own async context. */
export const tenants = new AsyncLocalStorage();

/** The broker refuses an output whose id ends in the first, and the serializer or its contract the second. */
export const [REFUSED, UNSERIALIZABLE] = ['!', '?'];

const ignore = () => {};

/** Ways to emit. One that `isAwaited` returns the Observable that its work has to wait for. */
export const EMIT_STYLES = [
  { name: 'awaited', weight: 3, isAwaited: true, start: (emitter) => emitter.emit(emitter.plan()) },
  { name: 'chained and awaited', weight: 2, isAwaited: true, start: (emitter) => emitter.chain() },
  { name: 'left alone', weight: 3, start: (emitter) => void emitter.emitUnheard(emitter.plan()) },
  {
    name: 'awaited, after some work',
    weight: 2,
    isAwaited: true,
    start: (emitter) => emitter.afterWork(() => emitter.emit(emitter.plan())),
  },
  {
    name: 'left alone, after some work',
    isAwaited: true,
    start: (emitter) => emitter.afterWork(() => of(void emitter.emitUnheard(emitter.plan()))),
  },
  { name: 'chained and left alone', start: (emitter) => void emitter.chain().subscribe({ error: ignore }) },
  {
    name: 'chained by promises and left alone',
    start(emitter) {
      const [first, second] = [emitter.plan(), emitter.plan()];
      lastValueFrom(emitter.emit(first))
        .then(() => lastValueFrom(emitter.emit(second)))
        .catch(ignore);
    },
  },
  {
    name: 'late',
    start(emitter) {
      const emit = () => emitter.emit(emitter.plan({ isLate: true })).subscribe({ error: ignore });
      emitter.world.after(emitter.random.pick([1, 30, 600]), emit);
    },
  },
  {
    name: 'outside the transaction',
    isAwaited: true,
    fits: ({ transaction }) => transaction,
    start: (emitter) => emitter.client.outsideTransaction(() => emitter.emit(emitter.plan({ isOutside: true }))),
  },
  {
    name: 'in a nested transaction',
    isAwaited: true,
    fits: ({ transaction }) => transaction,
    start(emitter) {
      const work = () => {
        emitter.emitUnheard(emitter.plan());
        if (emitter.random.chance(0.6)) return;
        emitter.world.note('doomed', { work: emitter.work });
        throw new Error('The nested transaction fails');
      };
      return defer(() => emitter.client.transaction(work, { mode: emitter.transaction }).catch(ignore));
    },
  },
];

/** Makes the outputs of one piece of work: a handler's run, or a job outside any handler. */
export class Emitter {
  #count = 0;

  constructor({ world, client }, random, work, transaction) {
    Object.assign(this, { world, client, random, work, transaction });
  }

  /** Draws up to two ways to emit. Each function starts one, and returns what to wait for, if anything. */
  draw(canWait) {
    const styles = EMIT_STYLES.filter(({ isAwaited, fits }) => (canWait || !isAwaited) && (!fits || fits(this)));
    return Array.from({ length: this.random.pick(this.transaction ? [0, 1, 1, 2] : [0, 0, 1]) }, () => {
      const { name, start } = this.random.weighted(styles);
      return () => {
        this.world.tally('emit', name);
        return start(this);
      };
    });
  }

  /** Names an output, which from now on belongs to the work. */
  plan(traits) {
    const { world, random, work } = this;
    const marks = world.plan.hasSerializer || world.plan.checksOutputs ? [REFUSED, UNSERIALIZABLE] : [REFUSED];
    const id = `${work}.${++this.#count}${random.chance(world.plan.trouble / 5) ? random.pick(marks) : ''}`;
    world.note('planned', { id, work, ...traits });
    return id;
  }

  /** Emits in the midst of the work, when the client may have begun to close. */
  afterWork(emit) {
    return defer(() => this.world.sleep(this.random.pick([5, 40]))).pipe(concatMap(emit));
  }

  chain() {
    const [first, second] = [this.plan(), this.plan()];
    return this.emit(first).pipe(concatMap(() => this.emit(second)));
  }

  emit(id) {
    const emission = tenants.run(id, () => this.emitUnheard(id));
    return observed(this.world, id, emission, this.world.plan.timeouts.sendTimeout);
  }

  /** Emits without subscribing, and then reuses the payload. */
  emitUnheard(id) {
    const body = JSON.stringify({ id, text: 'out' });
    const payload = toPayload(body, this.random.chance(0.4));
    this.world.note('emitted', { id, body });
    const emission = this.client.emit(outputPattern(this.world, this.random.pick(['out.a', 'out.b']), id), payload);
    scribbleOn(payload);
    return emission;
  }
}

/** Subscribes as the tenant `id`, and notes what comes and in whose context. */
export function observed(world, id, source, within) {
  return new Observable((subscriber) => {
    const hear = (kind, fields) => world.note(kind, { id, tenant: tenants.getStore(), ...fields });
    world.note('subscribed', { id, within });
    let isAnswered = false;
    const subscription = tenants.run(id, () =>
      source.subscribe({
        next(value) {
          if (value !== undefined) hear('heard', { value: value.id });
          subscriber.next(value);
        },
        error(error) {
          isAnswered = true;
          hear('answered', { error: nameOf(error) });
          subscriber.error(error);
        },
        complete() {
          isAnswered = true;
          hear('answered');
          subscriber.complete();
        },
      }),
    );
    return () => {
      if (!isAnswered) world.note('unsubscribed', { id });
      subscription.unsubscribe();
    };
  });
}

export const toPayload = (body, isBinary) => (isBinary ? Buffer.from(body) : JSON.parse(body));

export function scribbleOn(payload) {
  if (Buffer.isBuffer(payload)) payload.fill('#');
  else payload.text = 'scribbled';
}
