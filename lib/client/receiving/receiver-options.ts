import type { AttachFields } from '../../engine/link-endpoint.js';
import type { Outcome, ReceiverSettleMode, SenderSettleMode, Source } from '../../frames/performatives.js';
import type { LinkOptions } from '../links/link.js';
import type { SourcePlan } from './receiving-dialect.js';

/** Options of `openReceiver`. */
export interface ReceiverOptions extends LinkOptions {
  /** How many deliveries may be unsettled or on their way; 0 for manual credit. Default: 100, or 1 for streams. */
  prefetch?: number;
  /** Opens without credit, until `resume`. Default: false. */
  paused?: boolean;
  /** `second` makes a settlement wait for the broker's answer. Default: `first`, or what the broker needs. */
  settleMode?: ReceiverSettleMode;
  /** `settled` asks for messages that are settled already: at most once. Default: `unsettled`. */
  senderSettleMode?: SenderSettleMode;
  /** What the broker is asked to do with deliveries that are unsettled when the link ends. Default: released. */
  defaultOutcome?: Outcome;
  /** Filters by name, such as `{ offset: amqp.described('rabbitmq:stream-offset-spec', 'first') }`. */
  filter?: Record<string, unknown>;
  /** Fields that replace those of the dialect's source. */
  source?: Source;
  /** Hands out a delivery as soon as its head has arrived, with the body in `delivery.stream`. Default: false. */
  stream?: boolean;
  /**
   * What a message beyond `maxMessageSize` does. `detach` ends the link, as the specification says. `discard` drops
   * its bytes and hands out a delivery whose `message` throws. Default: `detach`.
   */
  oversized?: 'detach' | 'discard';
}

/** Lays the options over the dialect's plan. `isResumed` says that it goes on where an earlier link stopped. */
export function attachFieldsFor(
  plan: SourcePlan,
  options: ReceiverOptions,
  maxMessageSize: number,
  isResumed: boolean,
): AttachFields {
  const { settleMode, defaultOutcome, filter, stream, oversized } = options;
  const senderSettleMode = options.senderSettleMode ?? plan.fields.sndSettleMode ?? 'unsettled';
  const source = { ...plan.fields.source, ...options.source };
  if (defaultOutcome) source.defaultOutcome = defaultOutcome;
  if (filter) source.filter = { ...source.filter, ...filter };
  if (source.filter && plan.adoptFilter) source.filter = plan.adoptFilter(source.filter, isResumed);
  return {
    target: {},
    ...plan.fields,
    source,
    sndSettleMode: senderSettleMode,
    rcvSettleMode: settleMode ?? (senderSettleMode === 'settled' ? 'first' : plan.fields.rcvSettleMode),
    maxMessageSize: stream || oversized === 'discard' ? undefined : BigInt(maxMessageSize),
  };
}
