import { deadLetterQueueOf, type QueueAddress } from '../address.js';
import type { SourcePlan } from '../receiving/receiving-dialect.js';
import { Dialect, type DialectContext } from './dialect.js';

/**
 * ActiveMQ Artemis follows the JMS mapping, as the generic dialect does. Whether it keeps a rejected message depends
 * on its dead-letter address, which a client cannot see, so dead letters are copied.
 */
export class ArtemisDialect extends Dialect {
  override readonly name = 'artemis';

  constructor(context: DialectContext) {
    super(context);
    this.features.confirmsEnlistment = true;
  }

  protected override get hasTopicWildcards(): boolean {
    return true;
  }

  /** `address::queue` names one queue of an address, which may be multicast. Its dead letters get a plain queue. */
  protected override async queueSource(address: QueueAddress): Promise<SourcePlan> {
    const plan = await super.queueSource(address);
    const [, queue] = address.queue.split('::');
    return queue === undefined ? plan : { ...plan, deadLetters: { queue: deadLetterQueueOf(queue) } };
  }
}
