import type { Duplex } from 'node:stream';
import { EMBEDDED_PRODUCT, EngineDriver } from '../../client/internal.js';
import { AmqpError } from '../../codec/errors.js';
import { quoted } from '../../codec/printable.js';
import { Engine } from '../../engine/engine.js';
import { conditionFor } from '../../engine/errors.js';
import type { ReceiverLink } from '../../engine/receiver-link.js';
import type { SaslServerOptions } from '../../engine/sasl-exchange.js';
import type { SenderLink } from '../../engine/sender-link.js';
import type { SessionEndpoint } from '../../engine/session-endpoint.js';
import { LOCAL_TRANSACTIONS } from '../../engine/transaction-controller.js';
import { TransactionManager } from '../../engine/transaction-manager.js';
import { ignore } from '../../timing/waiting.js';
import { ConsumerLink } from './consumer-link.js';
import { ProducerLink } from './producer-link.js';
import type { Store } from './store.js';
import { Transactions } from './transactions.js';

const TRANSACTION_CAPABILITIES = [LOCAL_TRANSACTIONS, 'amqp:multi-txns-per-ssn', 'amqp:multi-ssns-per-txn'];

/** What the embedded broker asks of its clients. */
export interface BrokerLimits {
  /** Passwords by user name. Without them, anyone may connect. */
  users?: Record<string, string>;
  /** Default: 128 MiB. */
  maxMessageSize?: number;
  /** Default: 128 KiB. */
  maxFrameSize?: number;
  /** Default: 65,535. */
  channelMax?: number;
  /** Default: 65,535. */
  handleMax?: number;
  /** Milliseconds of silence after which a client is dropped. Default: never. */
  idleTimeout?: number;
}

function saslFor(users: BrokerLimits['users']): SaslServerOptions {
  if (!users) return { mechanisms: ['PLAIN', 'ANONYMOUS'], authenticate: () => true, optional: true };
  return {
    mechanisms: ['PLAIN'],
    authenticate(_mechanism, response) {
      const [, name, password] = String(response).split('\0');
      return Object.hasOwn(users, name) && users[name] === password;
    },
  };
}

/** Serves one client on a stream, until either side ends it. */
export function serveConnection(stream: Duplex, store: Store, limits: BrokerLimits): Engine {
  const { users, maxFrameSize, idleTimeout, channelMax, handleMax, maxMessageSize = 128 * 1024 * 1024 } = limits;
  const engine = new Engine({ role: 'server', sasl: saslFor(users), maxFrameSize, idleTimeout });
  const driver = new EngineDriver(engine, stream.on('error', ignore));
  const transactions = new Transactions();
  const { connection } = engine;
  const client = (): string => `client ${quoted(connection.remote?.containerId ?? '')}`;

  const serveLink = (link: SenderLink | ReceiverLink): void => {
    const { source, target } = link.remote!;
    const role =
      link.role === 'sender'
        ? `receives from ${quoted(source?.address ?? '(dynamic)')}`
        : `sends to ${quoted(target?.address ?? '(anonymous)')}`;
    try {
      if (link.role === 'sender') new ConsumerLink(link, store, transactions);
      else new ProducerLink(link, store, transactions, maxMessageSize);
      store.log(`${client()} ${role}`);
    } catch (error) {
      if (!(error instanceof AmqpError)) throw error;
      store.log(`${client()} was refused: ${error.message}`);
      link.close(conditionFor(error));
    }
  };
  const serveSession = (session: SessionEndpoint): void => {
    session.handler = {
      onSender: serveLink,
      onReceiver: serveLink,
      onCoordinator: (link) => void new TransactionManager(link, transactions, TRANSACTION_CAPABILITIES),
    };
    session.begin({ handleMax });
  };
  connection.handler = {
    onOpen() {
      const offeredCapabilities = ['ANONYMOUS-RELAY', 'DELAYED_DELIVERY'];
      connection.open({
        containerId: 'embedded-broker',
        channelMax,
        offeredCapabilities,
        properties: { product: EMBEDDED_PRODUCT },
      });
      store.log(`${client()} connected`);
      driver.tick();
    },
    onSession: serveSession,
    onClose() {
      store.log(`${client()} disconnected${engine.error ? `: ${engine.error.message}` : ''}`);
      driver.stop();
    },
  };
  driver.tick();
  return engine;
}
