import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { connect } from 'nestjs-amqp10/client';
import { createOutsideApp, nestPackages, pack, run } from '../support/outside-app.mjs';
import { manage } from '../support/rabbitmq-node.mjs';

/** A folder in which the benchmark's programs run with packages that this repository does not depend on. */
export async function installNest(folder, version, others = []) {
  const packages = [await pack(folder), ...nestPackages(version), 'amqplib', 'amqp-connection-manager', ...others];
  await createOutsideApp(folder, { packages });
  for (const part of ['bench', 'support']) cpSync(join('test', part), join(folder, 'test', part), { recursive: true });
  return folder;
}

/** Runs one job in a process of its own. */
export async function runContender({ program, cwd = '.', flags = [], ...job }) {
  return JSON.parse(await run(cwd, process.execPath, ...flags, `test/bench/${program}.mjs`, JSON.stringify(job)));
}

/** Runs `work` on queues that are new, and deletes them afterwards. */
export async function withQueues(url, names, type, work) {
  const connection = await connect({ url });
  for (const name of names)
    await manage(connection, 'PUT', `/queues/${name}`, { durable: true, arguments: { 'x-queue-type': type } });
  try {
    return await work();
  } finally {
    for (const name of names) await manage(connection, 'DELETE', `/queues/${name}`);
    await connection.close();
  }
}

const median = (numbers) => numbers.toSorted((a, b) => a - b)[numbers.length >> 1];

/**
 * Runs each entry once in every round, so that the machine's noise falls on all alike. An entry gives its results by
 * scenario, and this gives the median of each figure.
 */
export async function interleave(rounds, entries) {
  const samples = {};
  for (let round = 0; round < rounds; round++) {
    for (const [name, measure] of Object.entries(entries)) {
      for (const [scenario, figures] of Object.entries(await measure()))
        ((samples[name] ??= {})[scenario] ??= []).push(figures);
    }
    console.error(`round ${round + 1} of ${rounds} done`);
  }
  const medians = (all) =>
    Object.fromEntries(Object.keys(all[0]).map((figure) => [figure, median(all.map((one) => one[figure]))]));
  return mapValues(samples, (scenarios) => mapValues(scenarios, medians));
}

export const mapValues = (object, change) =>
  Object.fromEntries(Object.entries(object).map(([key, value]) => [key, change(value, key)]));

export function printTable(title, head, rows) {
  const cell = (value) =>
    typeof value !== 'number'
      ? (value ?? '')
      : value >= 100
        ? Math.round(value).toLocaleString('en')
        : value.toPrecision(value >= 10 ? 3 : 2);
  console.log(`\n${title}\n`);
  for (const row of [head, head.map(() => '---'), ...rows]) console.log(`| ${row.map(cell).join(' | ')} |`);
}
