import { REFUSED, tenants } from './app/emitter.mjs';
import { Service } from './app/service.mjs';
import { startTraffic } from './app/traffic.mjs';
import { Broker } from './broker/broker.mjs';
import { Database } from './database/database.mjs';
import { drawPlan } from './plan/plan.mjs';
import { clock } from './world/clock.mjs';
import { nameOf, World } from './world/world.mjs';

/** Longer than any wait of the product, so that what has not happened by then never will. */
const QUIET = 15_000;
const LONGEST_RUN = 900_000;
const MOST_TASKS = 200_000;

/** Plays the run of one seed, and gives its plan and its journal. */
export async function simulate(seed, tally) {
  const world = new World(drawPlan(seed, tally), tally);
  const onCrash = (error) => world.note('crashed', { error: nameOf(error), text: stackOf(error) });
  process.on('uncaughtException', onCrash).on('unhandledRejection', onCrash);
  let isOver = false;
  play(world)
    .catch(onCrash)
    .finally(() => (isOver = true));
  await clock.run(() => isOver || world.time > LONGEST_RUN, MOST_TASKS, onCrash);
  process.off('uncaughtException', onCrash).off('unhandledRejection', onCrash);
  clock.reset();
  return { plan: world.plan, journal: world.journal };
}

async function play(world) {
  const broker = new Broker(world);
  const database = world.plan.database && new Database(world);
  const service = new Service(world, broker, database);
  const scene = { world, broker, database, service };
  broker.refusals.add(({ id }) => id?.endsWith(REFUSED));
  await service.start();
  startTraffic(scene);
  for (const [index, { fault, afterSteps, latest }] of world.plan.faults.entries()) {
    // As a tenant, since pausing or closing may be asked for from within a request.
    const strike = () => tenants.run('operator', () => strikeWith(fault, scene, world.random.fork(`fault${index}`)));
    world.afterSteps(afterSteps, latest, strike);
  }
  await untilQuiet(world);
  world.note('at rest', {
    stats: service.current?.server.stats(),
    transactions: [...broker.connections].flatMap(({ transactions }) => transactions.unfinished),
  });
  await service.stop();
  await world.sleep(1000);
  world.note('closed', {
    connections: broker.connections.size,
    databaseTransactions: database?.transactions.size,
    timers: timersLeft((timer) => timer.hasRef()),
  });
  await untilQuiet(world);
  await world.sleep(120_000);
  const queued = [...broker.queues.values()].flatMap(({ isInput, entries }) => (isInput ? entries : []));
  world.note('finished', { queued: queued.map(({ message }) => message.messageId), timers: timersLeft(() => true) });
}

function strikeWith({ name, strike }, scene, random) {
  scene.world.note('fault', { name });
  if (strike({ ...scene, random }) !== false) scene.world.tally('fault', name);
}

async function untilQuiet(world) {
  const silence = () => world.time - world.journal.at(-1).time;
  while (world.pending > 0 || silence() < QUIET) await world.sleep(Math.max(1000, QUIET - silence()));
}

function timersLeft(counts) {
  const left = clock.timers.filter((timer) => !timer.isOurs && counts(timer));
  return left.map(({ delay, callback }) => `${delay} ms: ${String(callback).slice(0, 80)}`);
}

function stackOf(error) {
  try {
    return String(error.stack);
  } catch {
    return undefined;
  }
}
