import { UnsupportedError, type NodeAddress, type Outcome } from '../../client/index.js';
import { ACCEPTED, backoff, deadLetterCopy, toNodeAddress } from '../../client/internal.js';
import { EncodeError, type ErrorCondition } from '../../codec/errors.js';
import { tryReading } from '../../codec/printable.js';
import { encodeValues } from '../../codec/values.js';
import type { DeadLetterOption } from '../amqp.options.js';
import { reportOn, type ConsumerLink } from './consumer-link.js';
import type { Job } from './job.js';

export type DeadLetterPolicy = 'auto' | 'broker' | NodeAddress;

type GiveOutcome = (outcome: Outcome) => Promise<void> | undefined;

export function toDeadLetterPolicy(option: DeadLetterOption = 'auto'): DeadLetterPolicy {
  return option === 'auto' || option === 'broker' ? (option as 'auto' | 'broker') : toNodeAddress(option, 'deadLetter');
}

/** Rejects a message, or copies it and then accepts it. Throws, and leaves it unsettled, if it could be dropped. */
export async function deadLetter(
  link: ConsumerLink,
  job: Job,
  reason: ErrorCondition | undefined,
  giveOutcome: GiveOutcome,
): Promise<void> {
  const { receiver, runtime } = link;
  const { isCopyable } = job.delivery;
  const policy = job.route?.deadLetterPolicy ?? toDeadLetterPolicy(runtime.options.deadLetter);
  const { keepsRejected, deadLetters, isLog } = receiver.sourcePlan!;
  const isKept = keepsRejected === 'all' || (keepsRejected === 'durable' && isDurable(job));
  if (policy === 'broker' || (isKept && (policy === 'auto' || !isCopyable))) {
    return isLog ? giveOutcome(ACCEPTED) : reject(reason, giveOutcome);
  }
  const address = policy === 'auto' ? deadLetters : policy;
  if (!address || !isCopyable) {
    const problem = isCopyable
      ? 'it has no dead-letter queue. Set deadLetter to an address'
      : 'its body is not at hand to copy. Give the queue a dead-letter route';
    throw new UnsupportedError(
      `A message ${receiver.label} cannot be dead-lettered: the broker might drop it, and ${problem}, or set deadLetter to 'broker'`,
    );
  }
  await copyUntilAccepted(link, job, address, reason);
  await giveOutcome(ACCEPTED);
}

function isDurable({ delivery }: Job): boolean {
  return tryReading(() => delivery.readHeader().durable) === true;
}

/** A reason whose `info` cannot be encoded, or does not fit a frame, must not keep the message here. */
function reject(reason: ErrorCondition | undefined, giveOutcome: GiveOutcome): Promise<void> | undefined {
  const info = reason?.info && tryReading(() => (encodeValues([reason.info]), reason.info));
  try {
    return giveOutcome({ kind: 'rejected', error: reason && { ...reason, info: info || undefined } });
  } catch (error) {
    if (!(error instanceof EncodeError) || !info) throw error;
    return reject({ ...reason, info: undefined }, giveOutcome);
  }
}

/** Holds the message meanwhile. Releasing it would use up a delivery limit, after which a broker may drop it. */
async function copyUntilAccepted(
  link: ConsumerLink,
  job: Job,
  address: NodeAddress,
  reason: ErrorCondition | undefined,
): Promise<void> {
  const copy = deadLetterCopy(job.delivery, reason);
  const isTooLate = (): boolean => link.isStopping || job.delivery.isLost;
  for (let failures = 1; ; failures++) {
    try {
      return await link.connection.senderTo(address).sendAsItIs(copy);
    } catch (error) {
      if (isTooLate()) throw error;
      const retryIn = backoff(failures, 500, 60_000);
      reportOn(link, job, { error, scope: 'settlement', action: 'retry', retryIn });
      await job.wait(retryIn);
      if (isTooLate()) throw error;
    }
  }
}
