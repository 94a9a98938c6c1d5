// Work in `client.transaction`: on its own, or around the accept of a message.
import { lastValueFrom } from 'rxjs';
import { DELIVERY_NAME } from '../broker/links.mjs';
import { nameOf } from '../world/world.mjs';
import { Emitter, tenants } from './emitter.mjs';

const ignore = () => {};

/** When the work calls `accept()`. It fails for certain if that is to outlast it. */
export const ACCEPT_MOMENTS = [
  { name: 'before the emits', weight: 3, isFirst: true },
  { name: 'after the emits', weight: 3, isLast: true },
  { name: 'after a rollback', isLate: true },
];

export const deliveryOf = (context) => context.getMessage().messageAnnotations[DELIVERY_NAME];

/** A transaction outside any handler. */
export function runJob(instance) {
  const { world } = instance;
  const name = world.name('job');
  const random = world.random.fork(name);
  const { way, database } = world.plan;
  const mode = database ? 'database' : way.transactions && random.chance(0.6) ? 'broker' : 'deferred';
  world.tally('traffic', 'client.transaction');
  transact(instance, name, mode, async (work) => {
    await emitAll(new Emitter(instance, random, work, mode));
    if (random.chance(0.25)) throw new Error('The job fails');
  }).catch(ignore);
}

/** Accepts a message within a transaction, and gives that one's promise. `run` names the handler's run, if there is one. */
export function acceptInTransaction(instance, context, { mode, run, mayFail }) {
  const { world } = instance;
  const name = world.name('job');
  const random = world.random.fork(name);
  const moment = random.weighted(ACCEPT_MOMENTS.filter(({ isLate }) => mayFail || !isLate));
  const isAwaited = random.chance(0.5);
  return transact(instance, name, mode, async (work) => {
    const accept = async () => {
      const details = { work, run, delivery: deliveryOf(context) };
      world.tally('accept', moment.name);
      world.tally('accept in the mode', mode);
      world.note('accepting', details);
      await context.accept().catch((error) => {
        if (isAwaited) throw error;
      });
    };
    const emitter = new Emitter(instance, random, work, mode);
    if (moment.isLate) world.after(random.pick([1, 30, 600]), () => accept().catch(ignore));
    if (moment.isFirst) await accept();
    // By this output the journal can tell whether it committed, in any mode.
    emitter.emitUnheard(emitter.plan());
    await emitAll(emitter);
    if (moment.isLast) await accept();
    await world.sleep(random.pick([0, 0, 40, 400]));
    if (moment.isLate || (mayFail && random.chance(0.2))) throw new Error('The job fails');
  });
}

/** Tries until the accept has committed. It rejects the message after three failures, which needs that to be unsettled. */
export async function acceptOrReject(instance, context, options, reject) {
  for (let left = 3; left > 0; left--) {
    try {
      return await acceptInTransaction(instance, context, options);
    } catch {
      await instance.world.sleep(300);
    }
  }
  reject();
}

async function emitAll(emitter) {
  for (const start of emitter.draw(true)) {
    const awaited = start();
    if (awaited) await lastValueFrom(awaited);
  }
}

function transact({ world, client, name: instance }, name, mode, steps) {
  const job = async (transaction) => {
    // In the database it may be tried again, and each try is a piece of work.
    const work = mode === 'database' ? world.name(`${name}t`) : name;
    world.note('began', { work, transaction: mode, job: name, instance });
    transaction?.book(work);
    try {
      await steps(work);
    } catch (error) {
      world.note('ended', { work, result: 'failed', thrown: nameOf(error) });
      throw error;
    }
    world.note('ended', { work, result: 'ok' });
  };
  const done = tenants.run(name, () => client.transaction(job, { mode }));
  world.watch(name, done);
  return done;
}
