import { rabbitMqNode } from '../support/rabbitmq-node.mjs';
import { temporaryFolder } from '../support/outside-app.mjs';
import { createVersions, requireRelease } from './release.mjs';
import teardown from './teardown.mjs';

/** Builds the release and starts a RabbitMQ, once for all the tests here. */
export default async function setup() {
  await requireRelease();
  const node = (globalThis.compatibilityNode = rabbitMqNode(Number(process.env.RABBITMQ_PORT ?? 25685)));
  process.env.VERSIONS_FOLDER = temporaryFolder();
  process.env.AMQP_URL = node.url;
  const results = await Promise.allSettled([createVersions(process.env.VERSIONS_FOLDER), node.start()]);
  const failure = results.find(({ status }) => status === 'rejected');
  if (!failure) return;
  await teardown();
  throw failure.reason;
}
