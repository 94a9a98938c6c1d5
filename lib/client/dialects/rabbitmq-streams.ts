import { amqp } from '../../codec/amqp-values.js';
import { Described } from '../../codec/described.js';
import type { QueueAddress } from '../address.js';
import type { Delivery } from '../receiving/delivery.js';
import type { SourcePlan } from '../receiving/receiving-dialect.js';

const OFFSET_SPEC = 'rabbitmq:stream-offset-spec';

type Offset = QueueAddress['offset'];

/** What one link on a stream passes on to the next. */
export interface Resumption {
  offset: Offset;
  /** Whether a missing stream may be declared, which that of a raw address may not. */
  mayDeclare: boolean;
  /** Set when the link ends for that reason, or the next finds the stream missing. */
  wasDeleted: boolean;
}

export interface StreamAddress extends QueueAddress {
  resumption?: Resumption;
}

type StreamPosition = Required<Pick<SourcePlan, 'hold' | 'onCameSettled' | 'onEnded' | 'resume' | 'adoptFilter'>>;

/** A stream that is made anew counts from zero again, and the broker would skip all that lies before an old number. */
export function startOf({ resumption, offset }: StreamAddress): Offset {
  if (!resumption) return offset;
  return resumption.wasDeleted && isNumbered(resumption.offset) ? 'first' : resumption.offset;
}

const isNumbered = (offset: Offset): offset is number | bigint =>
  typeof offset === 'number' || typeof offset === 'bigint';

export function offsetFilter(offset: Offset): Record<string, unknown> | undefined {
  const position = isNumbered(offset) ? amqp.ulong(offset) : offset;
  return position === undefined ? undefined : { [OFFSET_SPEC]: amqp.described(OFFSET_SPEC, position) };
}

/** A stream remembers no consumer, so the next link has to ask for the first message that was not settled. */
export function streamPosition(address: StreamAddress, mayDeclare: boolean): StreamPosition {
  let next: Offset;
  const resumption: Resumption = { offset: undefined, mayDeclare, wasDeleted: false };
  const began = new Date();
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
    onEnded: ({ condition }) => void (resumption.wasDeleted = condition === 'amqp:resource-deleted'),
    resume(): StreamAddress {
      resumption.offset = [...unsettled].at(0) ?? next ?? fixedStart(startOf(address), began);
      return { ...address, type: 'stream', resumption };
    },
    adoptFilter(filter, isResumed) {
      const start = Object.values(filter).findLast(isOffset);
      const offset = isResumed || !start ? startOf(address) : (start.value as Offset);
      next = fixedStart(offset, began);
      const others = Object.entries(filter).filter(([, value]) => !isOffset(value));
      return { ...Object.fromEntries(others), ...offsetFilter(offset) };
    },
  };
}

/**
 * Keeps the position in a queue of unknown type, in case it is a stream, and returns how to stop. A walk through a long
 * queue could not let go of deliveries that are held. So they are held only when a stream could have sent them: when
 * an offset was asked for, or once the broker takes messages again.
 */
export function followInCase(
  plan: SourcePlan,
  position: StreamPosition,
  { type }: StreamAddress,
  isBlocked: () => boolean,
): () => void {
  let hasOffset = false;
  plan.onCameSettled = position.onCameSettled;
  plan.resume = () => ({ ...position.resume(), type });
  plan.adoptFilter = (filter, isResumed) => {
    hasOffset = Object.values(filter).some(isOffset);
    return hasOffset ? position.adoptFilter(filter, isResumed) : filter;
  };
  const get = (): SourcePlan['hold'] => (hasOffset || !isBlocked() ? position.hold : undefined);
  Object.defineProperty(plan, 'hold', { get, configurable: true });
  return () => {
    delete plan.hold;
    plan.onCameSettled = plan.resume = plan.adoptFilter = undefined;
  };
}

const isOffset = (filter: unknown): filter is Described =>
  filter instanceof Described && filter.descriptor === OFFSET_SPEC;

/** Until a message has come, "the end" has to mean the end as it was at first. */
function fixedStart(offset: Offset, began: Date): Offset {
  return offset === undefined || offset === 'next' || offset === 'last' ? began : offset;
}

function positionOf(delivery: Delivery): bigint | undefined {
  try {
    return BigInt(delivery.message.messageAnnotations?.['x-stream-offset'] as bigint);
  } catch {
    return undefined;
  }
}
