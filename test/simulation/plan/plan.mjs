import { WAYS } from '../broker/ways.mjs';
import { Random } from '../world/random.mjs';
import { FAULTS, MOST_FAULTS } from './faults.mjs';
import { APPLICATION_FEATURES, drawShapes, PATTERN_FEATURES } from './features.mjs';

/** Why a message can never reach its handler. */
export const FLAWS = [
  { name: 'undecodable', fits: ({ isStream, isRaw }) => !isStream && !isRaw },
  { name: 'unroutable', fits: () => true },
  { name: 'key function throws', fits: ({ isOrdered }) => isOrdered },
  { name: 'deserializer throws', fits: ({ isStream, isRaw }, plan) => plan.hasDeserializer && !isStream && !isRaw },
  { name: 'breaks its contract', fits: ({ schemaPace }) => schemaPace },
];

/** Draws the broker, the application, its messages and the faults of one run. */
export function drawPlan(seed, tally) {
  const random = new Random(seed).fork('plan');
  const plan = {
    seed,
    way: random.weighted(WAYS),
    latency: random.pick([0, 2, 15]),
    /** How often a handler does anything but succeed. */
    trouble: random.pick([0, 0.15, 0.4]),
    timeouts: {
      stallTimeout: random.pick([1000, 2000]),
      shutdownTimeout: random.pick([300, 3000]),
      // One timer serves all deadlines of one duration, so some of these equal a handler's timeout.
      requestTimeout: random.pick([1000, 5000]),
      sendTimeout: random.pick([1000, 4000]),
      operationTimeout: 5000,
      idleTimeout: 5000,
    },
    patterns: [],
  };
  tally('broker', plan.way.name);
  addFeatures(plan, APPLICATION_FEATURES, random, plan, tally);
  for (let index = 0, count = random.pick([1, 1, 2]); index < count; index++) {
    const concurrency = random.pick([1, 1, 2, 4]);
    const prefetch = concurrency * random.pick([1, 2, 8]);
    const pattern = { name: `p${index}`, queue: `q${index}`, handlers: drawShapes(random, 1), concurrency, prefetch };
    plan.patterns.push(addFeatures(pattern, PATTERN_FEATURES, random, plan, tally));
  }
  if (plan.patterns[0].blocksFor) {
    plan.heartbeat = 3000;
    // The broker shares the blocked event loop, so its own heartbeats are late.
    plan.timeouts.idleTimeout = 60_000;
  }
  plan.messages = drawMessages(random, plan, tally);
  plan.faults = drawFaults(random, plan);
  return plan;
}

function addFeatures(subject, features, random, plan, tally) {
  for (const { name, chance, fits = () => true, draw } of features) {
    const own = random.fork(`${subject.name}/${name}`);
    if (!fits(subject, plan) || !own.chance(chance)) continue;
    Object.assign(subject, draw(own, subject, plan));
    tally('feature', name);
  }
  return subject;
}

function drawMessages(random, plan, tally) {
  const [{ isBusy }] = plan.patterns;
  const count = plan.heartbeat ? 18 : isBusy ? 10 : random.between(2, 10);
  const spread = plan.heartbeat || isBusy ? 0 : random.pick([0, 100, 1500]);
  const times = Array.from({ length: count }, () => random.between(0, spread)).sort((one, other) => one - other);
  return times.map((at, index) => {
    const pattern = isBusy && index < 8 ? plan.patterns[0] : random.pick(plan.patterns);
    const [id, key] = [`m${index + 1}`, random.pick(['a', 'a', 'b', 'c'])];
    const flaw = random.chance(plan.trouble / 5) ? random.pick(FLAWS.filter(({ fits }) => fits(pattern, plan))) : {};
    if (flaw.name) tally('flaw', flaw.name);
    const text = 'x'.repeat(random.pick([1, 1, 1, 2500]));
    const body = JSON.stringify({ id, text: flaw.name === 'breaks its contract' ? 'invalid' : text });
    return {
      id,
      at,
      key,
      pattern: pattern.name,
      flaw: flaw.name,
      body: flaw.name === 'undecodable' ? body.slice(0, -1) : body,
      isBinary: !flaw.name && random.chance(0.3),
      /** Whether every attempt at it throws. A breaker that has only such messages left would probe with them for good. */
      isPoison: !pattern.breaker && random.chance(plan.trouble / 4),
      isFromApplication: !flaw.name && random.chance(0.3),
    };
  });
}

function drawFaults(random, plan) {
  const possible = FAULTS.filter(({ fits }) => !fits || fits(plan));
  const drawn = Array.from({ length: random.between(0, MOST_FAULTS) }, () => ({
    fault: random.weighted(possible),
    afterSteps: random.between(1, 14 * plan.messages.length),
    latest: random.between(0, 3000),
  }));
  // By chance alone, a pause would seldom find messages waiting, or a caller leave in the midst of its replies.
  const aimed = FAULTS.filter(({ isAimedAt }) => isAimedAt?.(plan));
  if (aimed.length === 0) return drawn;
  return [{ fault: random.pick(aimed), afterSteps: Infinity, latest: random.between(50, 400) }, ...drawn.slice(2)];
}
