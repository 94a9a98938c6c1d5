import type { NodeAddress, SourcePlan } from '../../client/index.js';
import { DEFAULT_TOPIC_EXCHANGE, isQueue, isTopic, matchesTopic } from '../../client/internal.js';
import { destinationOf } from '../address-book.js';

/** Whether what is sent to `target` arrives at `source`, as far as the addresses show. A dead letter would go round for ever. */
export function leadsBackTo(source: NodeAddress, target: NodeAddress, { inlet, fields }: SourcePlan): boolean {
  if (isTopic(target)) return takesTopic(source, target.exchange ?? DEFAULT_TOPIC_EXCHANGE, target.topic);
  const name = destinationOf(target);
  if (!isQueue(target) && name === fields.source?.address) return true;
  return [source, inlet].some((own) => own && !isTopic(own) && destinationOf(own) === name);
}

function takesTopic(source: NodeAddress, exchange: string, topic: string): boolean {
  if (isTopic(source))
    return (source.exchange ?? DEFAULT_TOPIC_EXCHANGE) === exchange && matchesTopic(source.topic, topic);
  const bindings = (isQueue(source) && source.bindings) || [];
  return bindings.some(
    (binding) => binding.exchange === exchange && (binding.type === 'fanout' || matchesTopic(binding.key ?? '', topic)),
  );
}
