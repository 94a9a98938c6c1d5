// What can go wrong around the application. What goes wrong inside a handler is in app/scripts.mjs.
// `strike` gets `{ world, broker, database, service, random }`, and returns false if there was nothing to strike.

/** A broker's own delivery limit is 20, and a handler gives a message back three times at most. */
export const MOST_FAULTS = 5;

const hasTransactions = ({ patterns, observer }) =>
  observer?.mode === 'broker' || patterns.some(({ transaction, acceptsIn }) => (transaction ?? acceptsIn) === 'broker');

const hasDatabase = ({ database }) => database;

const hasBacklog = ({ patterns }) => patterns[0].isBusy;

function cut({ broker }) {
  const connections = [...broker.connections];
  for (const { cable } of connections) cable.cut();
  return connections.length > 0;
}

function refuseForAWhile({ world, broker, random }, refuses, duration = random.pick([30, 300, 2500])) {
  broker.refusals.add(refuses);
  world.after(duration, () => broker.refusals.delete(refuses));
}

function endLink({ world, broker, random }, wanted, end) {
  const links = [...broker.connections].flatMap(({ links }) => links);
  const chosen = random.pick(links.filter(({ link, role }) => link.isActive && role === wanted));
  if (!chosen) return false;
  world.note('detaching', { link: chosen.name });
  end(chosen.link, { condition: 'amqp:link:detach-forced' });
}

const detach = (role) => (scene) => endLink(scene, role, (link, error) => link.close(error));
const refuse = (refuses) => (scene) => refuseForAWhile(scene, refuses);

async function pause({ world, service, random }, times, duration) {
  const { patterns } = world.plan;
  const pattern = patterns[0].isBusy ? patterns[0] : random.pick(patterns);
  for (let left = times; left > 0; left--) {
    service.pause(pattern);
    await world.sleep(duration);
    service.resume(pattern);
    await world.sleep(40);
  }
}

function closeClient({ service, random }, isSlow) {
  const isImpatient = random.chance(0.3);
  return service.closeClient({ isSlow, isImpatient, reopensAfter: random.pick([0, 50, isImpatient ? 200 : 3000]) });
}

export const FAULTS = [
  { name: 'cut', weight: 4, strike: cut },
  {
    name: 'outage',
    strike(scene) {
      refuseForAWhile(scene, ({ act }) => act === 'connect', scene.random.pick([500, 6000]));
      return cut(scene);
    },
  },
  {
    name: 'black hole',
    strike({ world, broker }) {
      for (const { cable, name } of broker.connections) {
        cable.freeze();
        world.note('frozen', { connection: name });
        world.after(7000, () => cable.cut());
      }
      return broker.connections.size > 0;
    },
  },
  { name: 'detach of a consumer', weight: 2, strike: detach('consumer') },
  { name: 'detach of a producer', strike: detach('producer') },
  { name: 'detach of a coordinator', weight: 2, fits: hasTransactions, strike: detach('coordinator') },
  { name: 'end of a session', strike: (scene) => endLink(scene, 'consumer', (link, error) => link.session.end(error)) },
  { name: 'refused sends', weight: 2, strike: refuse(({ act }) => act === 'send') },
  { name: 'refused replies', strike: refuse(({ reply }) => reply !== undefined) },
  { name: 'refused dead letters', strike: refuse(({ queue }) => queue?.endsWith('.dlq')) },
  { name: 'refused transactions', weight: 2, fits: hasTransactions, strike: refuse(({ act }) => act === 'declare') },
  { name: 'refused commits', weight: 2, fits: hasTransactions, strike: refuse(({ act }) => act === 'commit') },
  {
    name: 'a deaf coordinator',
    // ActiveMQ, which commits by session, acts on a connection's frames in their order, so none overtakes a discharge.
    fits: (plan) => hasTransactions(plan) && !plan.way.commitsBySession,
    strike: refuse(({ act }) => act === 'read'),
  },
  { name: 'a mute coordinator', weight: 2, fits: hasTransactions, strike: refuse(({ act }) => act === 'answer') },
  {
    name: 'vanished callers',
    isAimedAt: ({ patterns }) => patterns.some(({ repliesAtLength }) => repliesAtLength),
    weight: 3,
    fits: ({ patterns }) => patterns.some(({ isRequest }) => isRequest),
    strike({ broker }) {
      const queues = [...broker.queues.keys()].filter((name) => name.startsWith('caller.'));
      for (const name of queues) broker.queues.delete(name);
      return queues.length > 0;
    },
  },
  {
    name: 'pause and resume',
    isAimedAt: hasBacklog,
    weight: 4,
    strike: (scene) => pause(scene, 1, scene.random.pick([0, 50, 1500, 9000])),
  },
  {
    name: 'pause upon pause',
    isAimedAt: hasBacklog,
    strike: (scene) => pause(scene, 24, scene.random.pick([10, 10, 1300])),
  },
  {
    name: 'database outage',
    weight: 20,
    fits: ({ patterns }) => patterns.some(({ breaker }) => breaker),
    strike({ world }) {
      world.databaseIsBackAt = world.time + 3000;
    },
  },
  {
    name: 'cut to the database',
    weight: 4,
    fits: hasDatabase,
    strike: ({ database }) => database.failAll('ECONNRESET'),
  },
  { name: 'deadlock', weight: 3, fits: hasDatabase, strike: ({ database }) => database.failAll('40P01') },
  { name: 'unanswered commits', weight: 3, fits: hasDatabase, strike: ({ database }) => (database.answersToLose = 2) },
  {
    name: 'outage of the database',
    weight: 3,
    fits: hasDatabase,
    strike({ world, database, random }) {
      database.isDown = true;
      database.failAll('ECONNRESET');
      world.after(random.pick([300, 4000, 12_000]), () => (database.isDown = false));
    },
  },
  { name: 'close of the client', weight: 2, strike: (scene) => closeClient(scene, false) },
  {
    name: 'slow close of the client',
    isAimedAt: hasBacklog,
    weight: 3,
    strike(scene) {
      refuseForAWhile(scene, ({ act }) => act === 'confirm', scene.random.pick([30, 300]));
      return closeClient(scene, true);
    },
  },
  { name: 'shutdown', strike: ({ service }) => service.stop() },
  { name: 'restart', weight: 2, strike: ({ service }) => service.restart() },
];
