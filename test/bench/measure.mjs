// What every contender's process shares: the payload, the way work is driven, and the clock.
export const job = JSON.parse(process.argv[2] ?? '{}');

/** 245 bytes as JSON. */
export const ORDER = {
  id: 'ord-2f9c1a7e-55b1-4c07d',
  customerId: 'cus-884213',
  currency: 'EUR',
  total: 12_990,
  createdAt: '2026-01-15T10:24:31.512Z',
  lines: [
    { sku: 'TEA-EARL-250', quantity: 2, cents: 4495 },
    { sku: 'CUP-BLUE', quantity: 1, cents: 4000 },
  ],
  gift: false,
};

/** Ends the process if a payload did not arrive as it was sent. */
export function check(order) {
  if (order.total === ORDER.total) return;
  console.error('A payload came out wrong:', order);
  process.exit(1);
}

/** Counts finished messages. The first `warmUp` are not measured, and the last one resolves `result`. */
export function meter({ warmUp, count } = job) {
  const latencies = [];
  let [finished, cpu, start, finish] = [0];
  const result = new Promise((resolve) => (finish = resolve));
  const tick = (latency) => {
    if (latency !== undefined && finished >= warmUp) latencies.push(latency);
    if (++finished === warmUp) [cpu, start] = [process.cpuUsage(), performance.now()];
    if (finished !== warmUp + count) return;
    const [{ user, system }, elapsed] = [process.cpuUsage(cpu), performance.now() - start];
    latencies.sort((a, b) => a - b);
    const percentile = (share) => latencies[Math.floor(latencies.length * share)];
    finish({
      cpu: (user + system) / count,
      rate: (count * 1000) / elapsed,
      p50: percentile(0.5),
      p99: percentile(0.99),
      memory: process.resourceUsage().maxRSS / 1024,
    });
  };
  return { tick, result };
}

/** Keeps `inFlight` operations going. `start(done, n)` begins one. One in 16 is timed, or each if there is only one. */
export function drive(start) {
  const { tick, result } = meter();
  let started = 0;
  const untimed = () => (tick(), next());
  const timedFrom = (begun) => () => (tick(performance.now() - begun), next());
  const next = () => {
    if (started === job.warmUp + job.count) return;
    // Returns nothing: given to `then`, a callback that returned the next promise would chain them all in memory.
    start(started++ % 16 !== 0 && job.inFlight > 1 ? untimed : timedFrom(performance.now()), started);
  };
  for (let n = 0; n < job.inFlight; n++) next();
  return result;
}

export async function runJob(scenarios) {
  console.log(JSON.stringify(await scenarios[job.scenario]()));
  process.exit(0);
}
