// What an application can be made of. A feature is drawn with its `chance` where it `fits`, in the order of its list,
// and `draw` gives what it adds to the pattern or the plan. app/application.mjs turns that into decorators and options.

/** The modes that `client.transaction` can have in a run. */
const modesOf = ({ way, database }) => [
  'deferred',
  ...(way.transactions ? ['broker', 'broker'] : []),
  ...(database ? ['database', 'database', 'database'] : []),
];

const isAlone = ({ handlers }) => handlers.length === 1;
const isUndecided = (pattern) => isAlone(pattern) && !pattern.transaction && !pattern.isManual;
export const SHAPES = ['sync', 'Promise', 'Observable'];

export const PATTERN_FEATURES = [
  { name: 'request', chance: 0.4, draw: () => ({ isRequest: true }) },
  { name: 'event', chance: 1, fits: ({ isRequest }) => !isRequest, draw: () => ({}) },
  {
    name: 'several handlers',
    chance: 0.2,
    fits: ({ isRequest }) => !isRequest,
    draw: (random, { handlers }) => ({ handlers: [...handlers, ...drawShapes(random, random.between(1, 2))] }),
  },
  {
    name: 'accept within a transaction',
    chance: 0.15,
    fits: isAlone,
    draw: (random, _pattern, plan) => ({ isManual: true, acceptsIn: random.pick(modesOf(plan)) }),
  },
  {
    name: 'database transaction',
    chance: 0.85,
    fits: (pattern, { database }) => isUndecided(pattern) && database,
    draw: () => ({ transaction: 'database' }),
  },
  {
    name: 'broker transaction',
    chance: 0.45,
    fits: (pattern, { way }) => isUndecided(pattern) && way.transactions,
    draw: () => ({ transaction: 'broker' }),
  },
  {
    name: 'deferred transaction',
    chance: 0.3,
    fits: isUndecided,
    draw: () => ({ transaction: 'deferred' }),
  },
  {
    name: 'manual settlement',
    chance: 0.2,
    fits: isUndecided,
    draw: () => ({ isManual: true }),
  },
  {
    name: 'batch',
    chance: 0.2,
    fits: (pattern) => isAlone(pattern) && !pattern.isRequest,
    draw(random, { prefetch }) {
      const size = random.between(2, 4);
      return { batch: { size, wait: random.pick([5, 100]) }, prefetch: Math.max(prefetch, size) };
    },
  },
  {
    name: 'stream',
    chance: 0.12,
    fits: (pattern) => isAlone(pattern) && !pattern.batch,
    draw: () => ({ isStream: true, handlers: ['Promise'] }),
  },
  { name: 'orderBy', chance: 0.4, fits: ({ batch }) => !batch, draw: () => ({ isOrdered: true }) },
  { name: 'timeout', chance: 0.3, draw: (random) => ({ timeout: random.pick([250, 1000]) }) },
  {
    name: 'retries in the broker',
    chance: 0.25,
    fits: ({ isOrdered, isStream }, { way }) => !isOrdered && !isStream && !way.isLog,
    draw: (random) => ({ retry: { attempts: 3, delay: 200, inBrokerFrom: random.pick([200, 400]) } }),
  },
  {
    name: 'retries here',
    chance: 0.5,
    fits: ({ retry }) => !retry,
    draw: (random) => ({ retry: { attempts: random.between(1, 4), delay: random.pick([0, 20, 200]) } }),
  },
  {
    name: 'dead letters to an address',
    chance: 0.15,
    draw: (_random, { name }) => ({ deadLetter: { queue: `${name}.parked.dlq` } }),
  },
  {
    name: 'callers leave during a long stream of replies',
    chance: 0.4,
    // With a timeout every run might fail, and a breaker would probe for good.
    fits: ({ isRequest, transaction, isStream, timeout }) => isRequest && !transaction && !isStream && !timeout,
    draw: () => ({ handlers: ['Observable'], repliesAtLength: true }),
  },
  {
    name: 'a vanished caller is accepted',
    chance: 0.25,
    fits: ({ isRequest }) => isRequest,
    draw: () => ({ acceptsCallerGone: true }),
  },
  {
    name: 'shared queue',
    chance: 0.25,
    fits: ({ isStream }, { patterns }) => patterns.length > 0 && !isStream && !patterns[0].isStream,
    draw: (_random, _pattern, { patterns }) => ({ queue: patterns[0].queue }),
  },
  { name: 'tenant from an interceptor', chance: 0.3, draw: () => ({ tenantFrom: 'interceptor' }) },
  {
    name: 'tenant from a guard',
    chance: 0.25,
    fits: ({ tenantFrom }) => !tenantFrom,
    draw: () => ({ tenantFrom: 'guard' }),
  },
  {
    name: 'handlers that block',
    chance: 0.05,
    fits: (_pattern, { patterns }) => patterns.length === 0,
    draw: (random) => ({ blocksFor: 300, prefetch: 20, concurrency: random.pick([1, 20]) }),
  },
  { name: 'raw', chance: 0.15, fits: ({ isStream }) => !isStream, draw: () => ({ isRaw: true }) },
  {
    name: 'contract',
    chance: 0.3,
    fits: ({ isStream }) => !isStream,
    // The model counts a timeout from the handler's start, which a slow schema would come before.
    draw: (random, { timeout }) => ({ schemaPace: random.pick(['sync', 'async', timeout ? 'async' : 'slow']) }),
  },
  {
    name: 'pauses under a backlog',
    chance: 0.25,
    fits: ({ handlers, batch, blocksFor }, { patterns }) =>
      patterns.length === 0 && !batch && !blocksFor && handlers[0] !== 'sync',
    draw: () => ({ isBusy: true, concurrency: 1, prefetch: 10 }),
  },
  { name: 'breaker', chance: 0.15, draw: () => ({ breaker: { failures: 2, wait: 200, maxWait: 800 } }) },
  {
    name: 'rate limit',
    chance: 0.12,
    draw: (random, { batch }) => ({ rateLimit: { count: batch?.size ?? random.between(1, 3), per: 300 } }),
  },
  {
    name: 'prefetch that sizes itself',
    chance: 0.15,
    fits: ({ isBusy }) => !isBusy,
    draw: () => ({ prefetch: undefined }),
  },
];

export const APPLICATION_FEATURES = [
  { name: 'async deserializer', chance: 0.25, draw: () => ({ hasDeserializer: true }) },
  { name: 'serializer', chance: 0.15, draw: () => ({ hasSerializer: true }) },
  { name: 'instrumentation that throws', chance: 0.15, draw: () => ({ hasInstrumentation: true }) },
  { name: 'hook that throws', chance: 0.2, draw: () => ({ hasBadHook: true }) },
  { name: 'contracts for outputs', chance: 0.3, draw: () => ({ checksOutputs: true }) },
  { name: 'requests expire', chance: 0.4, draw: () => ({ expiresRequests: true }) },
  {
    name: 'database',
    chance: 0.2,
    draw: (random) => ({ database: { poolSize: random.pick([1, 2, 10]), latency: random.pick([0, 1, 10]) } }),
  },
  {
    name: 'observe',
    chance: 0.15,
    fits: ({ way }) => !way.isLog,
    draw(random, plan) {
      const times = Array.from({ length: random.between(2, 5) }, () => random.between(0, 1000));
      return {
        observer: { queue: 'observed', mode: random.pick(modesOf(plan)), prefetch: random.pick([1, 4]), times },
      };
    },
  },
  { name: 'small frames', chance: 0.3, draw: () => ({ maxFrameSize: 1024 }) },
];

export function drawShapes(random, count) {
  return Array.from({ length: count }, () => random.pick(SHAPES));
}
