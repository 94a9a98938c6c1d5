import type { Message } from '../../codec/message.js';

/** On a copy of a message without a subject: the routing key that the original came with. */
export const ROUTING_KEY_ANNOTATION = 'x-opt-original-routing-key';

/** What an outcome notes on a message that stays with the broker, whose application properties it cannot change. */
export const OutcomeAnnotation = {
  reason: 'x-opt-dead-letter-reason',
  description: 'x-opt-dead-letter-description',
  attempts: 'x-opt-retry-attempts',
} as const;

/** The key that RabbitMQ first routed a message by. Dead-lettering replaces it, and keeps it in the message's history. */
export function routingKeyOf({ messageAnnotations: annotations }: Message): string | undefined {
  const deaths = annotations?.['x-opt-deaths'];
  const firstDeath: unknown = Array.isArray(deaths) ? deaths.at(-1) : undefined;
  const keys: unknown = firstDeath instanceof Map ? firstDeath.get('routing-keys') : undefined;
  const candidates: unknown[] = [
    annotations?.[ROUTING_KEY_ANNOTATION],
    Array.isArray(keys) ? keys[0] : undefined,
    annotations?.['x-routing-key'],
  ];
  return candidates.find((key) => typeof key === 'string');
}
