// rhea as the witness of what a broker holds. It shares no code with this package, addresses and decoding included.
import { on, once } from 'node:events';
import rhea from 'rhea';
import type { Message } from '../../lib/client/index.js';
import { later } from './cleanup.js';

const DATA_SECTION = 0x75;
const camelCase = (name: string) => name.replace(/_(.)/g, (_, letter) => letter.toUpperCase());

function addressOf(queue: string, { product = '', version = '' }) {
  if (product === 'RabbitMQ' && version.startsWith('3.')) return `/amq/queue/${queue.replaceAll('/', '%2F')}`;
  return product === 'RabbitMQ' || product.includes('embedded') ? `/queues/${encodeURIComponent(queue)}` : queue;
}

function toMessage({ body, ...fields }: any): Message {
  const entries = Object.entries(fields).filter(([, value]) => value !== undefined && value !== null);
  const content = body?.typecode === DATA_SECTION && (body.multiple ? Buffer.concat(body.content) : body.content);
  return { ...Object.fromEntries(entries.map(([name, value]) => [camelCase(name), value])), body: content || body };
}

/** Connects to a queue, by the name that it has on the broker. */
export async function witness(url: string, queue: string) {
  const { hostname: host, port, username, password, pathname } = new URL(url);
  const connection = rhea.create_container().connect({
    host,
    port: Number(port || 5672),
    hostname: pathname.length > 1 ? `vhost:${decodeURIComponent(pathname.slice(1))}` : undefined,
    username: decodeURIComponent(username) || 'anonymous',
    password: decodeURIComponent(password) || undefined,
    reconnect: false,
    tcp_no_delay: true,
  } as any);
  const gone = new Promise((resolve) => connection.on('disconnected', resolve).on('connection_close', resolve));
  later(() => (connection as any).socket?.destroy());
  await once(connection, 'connection_open');
  const terminus = { address: addressOf(queue, connection.properties ?? {}), capabilities: ['queue'] };

  return {
    async send(message: object) {
      const sender = connection.open_sender({ target: terminus });
      await once(sender, 'sendable');
      sender.send(message as any);
      await once(sender, 'accepted');
    },

    /** Takes messages, with credit for `most` in all, until one is the last. Then it closes. */
    async take(most: number, isLast: (message: Message) => boolean) {
      const receiver = connection.open_receiver({ source: terminus, credit_window: 0, autoaccept: false });
      // A flow that rhea writes before it has the broker's begin has a transfer id that RabbitMQ refuses.
      await once(receiver, 'receiver_open');
      receiver.add_credit(most);
      const messages: Message[] = [];
      for await (const [{ message, delivery }] of on(receiver, 'message')) {
        delivery.accept();
        if (messages.push(toMessage(message)) === most || isLast(messages.at(-1)!)) break;
      }
      // The detach is answered only after the broker has read the accepts.
      await new Promise(setImmediate);
      receiver.close();
      await once(receiver, 'receiver_close');
      connection.close();
      await gone;
      return messages;
    },
  };
}
