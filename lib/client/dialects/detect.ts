import { atOnce } from '../options/at-once.js';
import { ActiveMqDialect } from './activemq.js';
import { ArtemisDialect } from './artemis.js';
import { guardDialect } from './custom-dialect.js';
import { Dialect, type DialectContext } from './dialect.js';
import { EMBEDDED_PRODUCT, EmbeddedDialect } from './embedded.js';
import { QpidDialect } from './qpid.js';
import { RabbitMqDialect } from './rabbitmq.js';
import { RabbitMq3Dialect } from './rabbitmq3.js';
import { ServiceBusDialect } from './service-bus.js';

const DIALECTS = {
  generic: Dialect,
  rabbitmq: RabbitMqDialect,
  rabbitmq3: RabbitMq3Dialect,
  activemq: ActiveMqDialect,
  artemis: ArtemisDialect,
  qpid: QpidDialect,
  'service-bus': ServiceBusDialect,
  embedded: EmbeddedDialect,
};

/** A built-in dialect. */
export type DialectName =
  'generic' | 'rabbitmq' | 'rabbitmq3' | 'activemq' | 'artemis' | 'qpid' | 'service-bus' | 'embedded';

/** A built-in dialect, or a function that makes one for each connection. It may return `undefined` to have it detected. */
export type DialectChoice = DialectName | ((context: DialectContext) => Dialect | undefined);

export const DIALECT_NAMES = Object.keys(DIALECTS);

const SERVICE_BUS_HOSTS = /\.servicebus\.(windows\.net|usgovcloudapi\.net|chinacloudapi\.cn)$/i;

export function chooseDialect(context: DialectContext, choice: DialectChoice | undefined): Dialect {
  if (typeof choice === 'string') return new DIALECTS[choice](context);
  const custom = atOnce(choice?.(context), 'The function of the option dialect');
  if (custom) return guardDialect(custom, context.physical.settings.operationTimeout);
  return new DIALECTS[detect(context)](context);
}

function detect(context: DialectContext): DialectName {
  const { product, version, 'qpid.instance_name': qpidInstance } = context.remote.properties ?? {};
  if (product === 'RabbitMQ') return String(version).startsWith('3.') ? 'rabbitmq3' : 'rabbitmq';
  if (product === 'ActiveMQ') return 'activemq';
  if (typeof product === 'string' && /artemis/i.test(product)) return 'artemis';
  if (qpidInstance !== undefined) return 'qpid';
  if (product === EMBEDDED_PRODUCT) return 'embedded';
  // Service Bus does not name itself.
  const { usesSharedKey, tokenCredential } = context.login();
  return usesSharedKey || tokenCredential || SERVICE_BUS_HOSTS.test(context.host) ? 'service-bus' : 'generic';
}
