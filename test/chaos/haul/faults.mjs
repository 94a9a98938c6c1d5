import { setTimeout as sleep } from 'node:timers/promises';
import { queueInfo, setAlarm } from './brokers.mjs';
import { MIX, STALL_TIMEOUT } from './patterns.mjs';

const ALARM_LASTS = 1500;
/** How late the report of a stall may be. It includes the time that traffic takes to fill the stuck pattern. */
const REPORT_WITHIN = STALL_TIMEOUT + 15_000;

/**
 * Each fault has its `share` of 20. `prepare` runs before its moment has come. Traffic trickles while `strike` runs,
 * unless that calls `flood`. The time to recover starts when it returns, and `repair` follows the recovery.
 */
export function createFaults({ nodes, network, consumers, replaceConsumer, ledger, pick }) {
  const isCluster = nodes.length > 1;
  const alarm = (resource) => ({
    share: 2,
    async strike(flood) {
      const node = pick(nodes);
      await setAlarm(node, resource, true);
      flood();
      await sleep(ALARM_LASTS);
      await setAlarm(node, resource, false);
    },
  });
  const [longLived] = consumers;
  let leader;
  return {
    cut: { share: 5, strike: network.cut },
    'black hole': { share: 3, strike: network.blackHole },
    'consumer kill -9': { share: 4, strike: () => replaceConsumer(pick([...consumers.keys()].slice(1))) },
    [isCluster ? 'leader kill -9' : 'broker kill -9']: {
      share: 2,
      async prepare() {
        const name = (await queueInfo(nodes, pick(MIX))).get('leader');
        leader = nodes.find((node) => node.name === name) ?? nodes[0];
      },
      // A cluster has to go on without the node; a single broker must come back first.
      strike: () => leader.kill().then(() => isCluster || leader.restart()),
      repair: () => isCluster && leader.restart(),
    },
    'memory alarm': alarm('memory'),
    'disk alarm': alarm('disk'),
    [isCluster ? 'rolling restart' : 'restart']: {
      share: 1,
      async strike() {
        for (const node of nodes) await node.halt().then(node.restart);
      },
    },
    'stuck handler': {
      share: 1,
      prepare: () => ledger.until(() => longLived.isReady, 'the consumer to be ready', REPORT_WITHIN),
      async strike(flood) {
        const before = longLived.stallsReported;
        longLived.tell('stick');
        flood();
        await ledger.until(() => longLived.stallsReported > before, 'the report of a stuck handler', REPORT_WITHIN);
        longLived.tell('unstick');
      },
    },
  };
}

/** The names of `count` faults in a seeded order. Every kind comes once before any comes twice. */
export function scheduleOf(faults, count, random) {
  const rounds = Array.from({ length: 20 }, (_, round) =>
    Object.keys(faults).filter((name) => faults[name].share > round),
  );
  const cycle = rounds.flat();
  return Array.from({ length: count }, (_, index) => ({ name: cycle[index % cycle.length], order: random() }))
    .sort((a, b) => a.order - b.order)
    .map(({ name }) => name);
}
