import { execFile } from 'node:child_process';
import { promisify } from 'node:util';

/** A RabbitMQ 4 of our own on loopback. `RMQ4` must be set, as test/brokers/with-rabbitmq4-installed.sh does. */
export function rabbitMqNode(port, env = {}) {
  const script = (command, ...args) =>
    promisify(execFile)('bash', ['test/brokers/rabbitmq.sh', command, String(port), ...args], {
      env: { ...process.env, ...env },
    });
  return {
    name: `r${port}@localhost`,
    url: `amqp://guest:guest@127.0.0.1:${port}`,
    start: () => script('stop').then(() => script('start')),
    stop: () => script('stop'),
    kill: () => script('kill'),
    halt: () => script('halt'),
    restart: () => script('restart'),
    ctl: (...args) => script('ctl', ...args),
    evaluate: async (erlang) => (await script('eval', erlang)).stdout.trim(),
  };
}

/** Runs `work`, and stops the nodes afterwards, also on a signal. */
export async function using(nodes, work) {
  const stop = () => Promise.all(nodes.map((node) => node.stop()));
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => stop().then(() => process.exit(1)));
  try {
    return await work();
  } finally {
    await stop();
  }
}

export function manage(connection, subject, path, body = null) {
  return connection.keeper.physical.dialect.context.request(
    { address: '/management', paired: true },
    { subject, to: path, body },
  );
}
