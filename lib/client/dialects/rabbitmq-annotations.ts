import type { Message } from '../../codec/message.js';

/** On a copy of a message without a subject: the routing key that the original came with. */
export const ROUTING_KEY_ANNOTATION = 'x-opt-original-routing-key';

/** On a copy of a request: the exchange that the original came through. */
export const EXCHANGE_ANNOTATION = 'x-opt-original-exchange';

/** What an outcome notes on a message that stays with the broker, whose application properties it cannot change. */
export const OutcomeAnnotation = {
  reason: 'x-opt-dead-letter-reason',
  description: 'x-opt-dead-letter-description',
  attempts: 'x-opt-retry-attempts',
} as const;

/** The key that RabbitMQ first routed a message by. Dead-lettering replaces it, and keeps it in the message's history. */
export function routingKeyOf({ messageAnnotations: annotations }: Message): string | undefined {
  const keys = ofFirstDeath(annotations, 'routing-keys');
  const candidates: unknown[] = [
    annotations?.[ROUTING_KEY_ANNOTATION],
    Array.isArray(keys) ? keys[0] : undefined,
    annotations?.['x-routing-key'],
  ];
  return candidates.find((key) => typeof key === 'string');
}

/** The exchange that a message was first sent to, before any delay, dead-lettering or copy. `undefined` for a queue. */
export function exchangeOf({ messageAnnotations: annotations }: Message): string | undefined {
  const delayedTo = annotations?.['x-delay-to'];
  const candidates: unknown[] =
    typeof delayedTo === 'string'
      ? [/^exchange:(.*)/s.exec(delayedTo)?.[1]]
      : [annotations?.['x-exchange'], ofFirstDeath(annotations, 'exchange')];
  return [annotations?.[EXCHANGE_ANNOTATION], ...candidates].find(
    (name): name is string => typeof name === 'string' && name !== '',
  );
}

function ofFirstDeath(annotations: Message['messageAnnotations'], field: string): unknown {
  const deaths = annotations?.['x-opt-deaths'];
  const firstDeath: unknown = Array.isArray(deaths) ? deaths.at(-1) : undefined;
  return firstDeath instanceof Map ? firstDeath.get(field) : undefined;
}
