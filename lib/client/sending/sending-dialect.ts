import type { Message } from '../../codec/message.js';
import type { Source } from '../../frames/performatives.js';
import type { NodeAddress } from '../address.js';
import type { BrokerTraits, LinkPlan } from '../links/link-plan.js';

/** A message that is to arrive later, and the address it has to go through, if not its own. */
export interface ScheduledMessage {
  message: Message;
  via?: NodeAddress;
}

/** What a sender needs from a dialect. */
export interface SendingDialect extends BrokerTraits {
  /** @internal */
  readonly senderSource?: Source;
  target(address: NodeAddress): Promise<LinkPlan>;
  checkMessage(message: Message): void;
  schedule(message: Message, address: NodeAddress, time: Date): Promise<ScheduledMessage>;
}
