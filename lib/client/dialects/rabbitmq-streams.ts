import { amqp } from '../../codec/amqp-values.js';
import { Described } from '../../codec/described.js';
import type { QueueAddress } from '../address.js';
import type { Delivery } from '../receiving/delivery.js';
import type { SourcePlan } from '../receiving/receiving-dialect.js';

const OFFSET_SPEC = 'rabbitmq:stream-offset-spec';

export function offsetFilter({ offset }: QueueAddress): Record<string, unknown> | undefined {
  const position = typeof offset === 'number' || typeof offset === 'bigint' ? amqp.ulong(offset) : offset;
  return position === undefined ? undefined : { [OFFSET_SPEC]: amqp.described(OFFSET_SPEC, position) };
}

/** A stream remembers no consumer, so the next link has to ask for the first message that was not settled. */
export function streamPosition(
  address: QueueAddress,
): Pick<SourcePlan, 'hold' | 'onCameSettled' | 'resume' | 'adoptFilter'> {
  let next = fixedStart(address.offset);
  const unsettled = new Set<bigint>();
  const advance = (delivery: Delivery): bigint | undefined => {
    const position = positionOf(delivery);
    if (position !== undefined) next = position + 1n;
    return position;
  };
  return {
    onCameSettled: advance,
    hold(delivery) {
      const position = advance(delivery);
      if (position === undefined) return () => {};
      unsettled.add(position);
      return () => void (delivery.isSettled && unsettled.delete(position));
    },
    resume: () => ({ ...address, offset: [...unsettled].at(0) ?? next }),
    adoptFilter(filter, isResumed) {
      const start = Object.values(filter).findLast(isOffset);
      const offset = isResumed || !start ? address.offset : (start.value as QueueAddress['offset']);
      next = fixedStart(offset);
      const others = Object.entries(filter).filter(([, value]) => !isOffset(value));
      return { ...Object.fromEntries(others), ...offsetFilter({ ...address, offset }) };
    },
  };
}

const isOffset = (filter: unknown): filter is Described =>
  filter instanceof Described && filter.descriptor === OFFSET_SPEC;

/** Until a message has come, "the end" has to mean the end as it was at first. */
function fixedStart(offset: QueueAddress['offset'] = 'next'): QueueAddress['offset'] {
  return offset === 'next' || offset === 'last' ? new Date() : offset;
}

function positionOf(delivery: Delivery): bigint | undefined {
  try {
    return BigInt(delivery.message.messageAnnotations?.['x-stream-offset'] as bigint);
  } catch {
    return undefined;
  }
}
