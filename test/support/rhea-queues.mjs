// Fills and empties queues with rhea, so that a run is counted by a client that shares no code with the one under test.
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import rhea from 'rhea';

const terminus = (address) => ({ address, capabilities: ['queue'] });

async function withConnection(url, work) {
  const { hostname, port, username, password } = new URL(url);
  const login = username && { username: decodeURIComponent(username), password: decodeURIComponent(password) };
  const container = rhea.create_container();
  const options = { host: hostname, hostname, port: Number(port || 5672), reconnect: false, tcp_no_delay: true };
  const connection = container.connect({ ...options, ...login });
  const failed = new Promise((_, reject) => {
    container.on('error', reject).on('disconnected', ({ error }) => reject(error ?? new Error('rhea was cut off')));
    container.on('rejected', () => reject(new Error('The broker rejected a message from rhea')));
  });
  const result = await Promise.race([work(connection), failed]);
  connection.close();
  await Promise.race([once(connection, 'connection_close'), failed]);
  return result;
}

async function send(connection, queue, messages) {
  const sender = connection.open_sender({ target: terminus(queue) });
  let unconfirmed = messages.length;
  const confirmed = new Promise((resolve) => sender.on('accepted', () => --unconfirmed === 0 && resolve()));
  let wake;
  for (const event of ['sendable', 'settled']) sender.on(event, () => wake?.());
  for (const message of messages) {
    while (!sender.sendable()) await new Promise((resolve) => (wake = resolve));
    sender.send({ durable: true, ...message });
  }
  await confirmed;
}

/** Puts each value on the queue, as a durable JSON message. */
export function fillQueue(url, queue, values) {
  const messages = values.map((value) => ({
    message_id: randomUUID(),
    content_type: 'application/json',
    body: rhea.message.data_section(Buffer.from(JSON.stringify(value))),
  }));
  return withConnection(url, (connection) => send(connection, queue, messages));
}

/** Takes all that each queue holds, and gives its JSON values in order. A marker sent behind them shows where they end. */
export function emptyQueues(url, queues) {
  return withConnection(url, async (connection) => {
    const contents = [];
    for (const queue of queues) {
      const [marker, values] = [randomUUID(), []];
      await send(connection, queue, [{ subject: marker, body: marker }]);
      await new Promise((resolve) => {
        connection.open_receiver({ source: terminus(queue), credit_window: 500 }).on('message', ({ message }) => {
          if (message.subject === marker) setImmediate(resolve);
          else values.push(JSON.parse(message.body.content));
        });
      });
      contents.push(values);
    }
    return contents;
  });
}
