import { randomUUID } from 'node:crypto';
import { connect } from 'nestjs-amqp10/client';
import { manage, rabbitMqNode } from '../../support/rabbitmq-node.mjs';

/** For each alarm: the broker's own function that sets its threshold, a value that raises it, and the default. */
const ALARMS = {
  memory: ['vm_memory_monitor:set_vm_memory_high_watermark', '0.00001', '0.6'],
  disk: ['rabbit_disk_monitor:set_disk_free_limit', '1000000000000000000', '50000000'],
};

export function createNodes(count, firstPort) {
  const cluster = { COOKIE: randomUUID(), FIRST_PORT: String(firstPort) };
  return Array.from({ length: count }, (_, index) => rabbitMqNode(firstPort + index, cluster));
}

export async function startNodes([first, ...others]) {
  await first.start();
  for (const node of others) {
    await node.start();
    await node.ctl('join_cluster', first.name);
  }
}

export async function queueInfo(nodes, queue) {
  const connection = await connect({ url: nodes.map(({ url }) => url), onError() {} });
  return (await manage(connection, 'GET', `/queues/${queue}`).finally(() => connection.close())).body;
}

/** Returns once the node itself says that the alarm is on, or off. */
export async function setAlarm(node, resource, isOn) {
  const [setter, raising, normal] = ALARMS[resource];
  const state = `lists:keymember({resource_limit, ${resource}, node()}, 1, rabbit_alarm:get_alarms())`;
  const wait = `fun Wait(Left) when Left > 0 -> case ${state} of ${isOn} -> ok; _ -> timer:sleep(50), Wait(Left - 1) end end`;
  const answer = await node.evaluate(`${setter}(${isOn ? raising : normal}), (${wait})(600).`);
  if (answer !== '{ok, ok}') throw new Error(`The ${resource} alarm of ${node.name} did not change: ${answer}`);
}
