// Set-ups that start without an error, and in which a handler is never called.
import type { ModulesContainer } from '@nestjs/core';
import { quoted } from '../codec/printable.js';
import type { AddressBook } from './address-book.js';
import { scanHandlers } from './decorators/handler-scan.js';

/** The wildcards of AMQP brokers, and those of Redis, NATS and MQTT, which a service may bring along. */
const WILDCARD = /\*|(^|[./])[#>+]($|[./])/;
const CONNECT =
  'Use NestFactory.createMicroservice(AppModule, AmqpModule.microservice()), or app.connectMicroservice(AmqpModule.microservice()) and app.startAllMicroservices()';

export function wildcardWarning(pattern: string, addresses: AddressBook): string | undefined {
  if (pattern.startsWith('{') || !WILDCARD.test(pattern) || addresses.hasAddressFor(pattern)) return undefined;
  return `The pattern ${quoted(pattern)} has a wildcard but no address, so it names a queue with exactly that name. To match many subjects, map it to a topic in the option addresses, and send to that topic`;
}

/** For an application that has started without the server of this transport id. */
export function unconnectedWarning(modules: ModulesContainer, transportId: unknown): string | undefined {
  const connected: unknown[] = [];
  modules
    .getRpcTargetRegistry<{ transportId?: unknown } | undefined>()
    .subscribe((server) => connected.push(server?.transportId))
    .unsubscribe();
  if (connected.includes(transportId)) return undefined;
  // A handler that names no transport is served by whichever microservice there is.
  const idle = scanHandlers(modules, transportId).filter(({ namesTransport }) => namesTransport || !connected.length);
  if (idle.length === 0) return undefined;
  const names = idle.length === 1 ? idle[0].name : `${idle[0].name} and ${idle.length - 1} more`;
  return `No microservice is connected for the handler ${names}, so no message is received. ${CONNECT}`;
}
