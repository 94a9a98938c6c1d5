import { UnsupportedError, type NodeAddress, type Outcome } from '../../client/index.js';
import { ACCEPTED, backoff, deadLetterCopy, toNodeAddress } from '../../client/internal.js';
import type { ErrorCondition } from '../../codec/errors.js';
import { reasonOf, tryReading } from '../../codec/printable.js';
import { encodeValues } from '../../codec/values.js';
import type { DeadLetterOption } from '../amqp.options.js';
import { reportOn, type ConsumerLink } from './consumer-link.js';
import type { Job } from './job.js';

export type DeadLetterPolicy = 'auto' | 'broker' | NodeAddress;

const COPIED = { outcome: ACCEPTED };

export function toDeadLetterPolicy(option: DeadLetterOption = 'auto'): DeadLetterPolicy {
  return option === 'auto' || option === 'broker' ? (option as 'auto' | 'broker') : toNodeAddress(option, 'deadLetter');
}

/** How to end a dead letter's delivery. `again` asks for it once more, since its body is needed for the copy. */
export type DeadLetterEnd = { outcome: Outcome } | 'again';

/**
 * Puts a message where it is kept, or finds the outcome that does. It holds the message while a copy fails: releasing
 * it would use up a delivery limit, after which a broker may drop it. Throws if it could only be dropped.
 */
export async function deadLetter(
  link: ConsumerLink,
  job: Job,
  reason: ErrorCondition | undefined,
  mayComeAgain: boolean,
): Promise<DeadLetterEnd> {
  const { delivery } = job;
  const policy = job.route?.deadLetterPolicy ?? toDeadLetterPolicy(link.runtime.options.deadLetter);
  const plan = link.receiver.sourcePlan!;
  const rejection = { outcome: plan.isLog ? ACCEPTED : rejectionFor(reason) };
  if (policy === 'broker' || (plan.keepsRejected === 'all' && (policy === 'auto' || !delivery.isCopyable))) {
    return rejection;
  }
  const route = policy === 'auto' ? await plan.operatorRoute?.(tryReading(() => delivery.message)) : undefined;
  if (route === 'reject') return rejection;
  const address = policy === 'auto' ? plan.deadLetters : link.receiver.physical!.dialect.deadLetterAddress(policy);
  const keptByBroker = async (): Promise<DeadLetterEnd | undefined> => {
    const outcome = await plan.keptRejection?.(reason);
    return outcome ? { outcome } : plan.keepsRejected === 'durable' && isDurable(job) ? rejection : undefined;
  };
  if (delivery.isCopyable && address) {
    return copyWhole(
      link,
      job,
      [route, address],
      reason,
      policy === 'auto' && plan.keptRejection ? keptByBroker : undefined,
    );
  }
  // Where the broker's own route leads to the dead-letter queue, it spares a streamed body the way there and back.
  const shortCut = plan.keptRejection && (await keptByBroker());
  if (shortCut) return shortCut;
  let cause: unknown;
  if (address && delivery.streamed?.isUntouched) {
    try {
      return await copyStream(link, job, address, reason);
    } catch (error) {
      cause = error;
    }
  } else if (address && delivery.isStreamed && mayComeAgain && !plan.isLog) return 'again';
  const lastResort = await keptByBroker();
  if (lastResort) return lastResort;
  let problem =
    'its body is not at hand to copy. Raise maxMessageSize if it is too large, give the queue a dead-letter route';
  if (cause !== undefined) problem = `its copy failed (${reasonOf(cause)}). Restart the application to try again`;
  if (!address) problem = 'it has no dead-letter queue. Set deadLetter to an address';
  throw new UnsupportedError(
    `A message ${link.receiver.label} cannot be dead-lettered: the broker might drop it, and ${problem}, or set deadLetter to 'broker'`,
    { cause },
  );
}

function isDurable({ delivery }: Job): boolean {
  return tryReading(() => delivery.readHeader().durable) === true;
}

/** A reason whose `info` cannot be encoded must not keep the message here. */
function rejectionFor(reason: ErrorCondition | undefined): Outcome {
  const info = reason?.info && tryReading(() => (encodeValues([reason.info]), reason.info));
  return { kind: 'rejected', error: reason && { ...reason, info: info || undefined } };
}

/** The operator's route gets the copy if it takes it. `keptByBroker` is the way out while no copy can be made. */
async function copyWhole(
  link: ConsumerLink,
  job: Job,
  [route, address]: [NodeAddress | undefined, NodeAddress],
  reason: ErrorCondition | undefined,
  keptByBroker: (() => Promise<DeadLetterEnd | undefined>) | undefined,
): Promise<DeadLetterEnd> {
  const { dialect } = link.receiver.physical!;
  const copy = dialect.prepareCopy(deadLetterCopy(job.delivery, reason));
  const send = (to: NodeAddress): Promise<void> => link.connection.senderTo(to).sendAsItIs(copy);
  const isTooLate = (): boolean => link.isStopping || job.delivery.isLost;
  const duringAlarm = dialect.blockage && (await keptByBroker?.());
  if (duringAlarm) return duringAlarm;
  for (let failures = 1; ; failures++) {
    try {
      await (route ? send(route).catch(() => send(address)) : send(address));
      return COPIED;
    } catch (error) {
      const instead = job.delivery.isLost ? undefined : await keptByBroker?.();
      if (instead) return instead;
      if (isTooLate()) throw error;
      const retryIn = backoff(failures, 500, 60_000);
      reportOn(link, job, { error, scope: 'settlement', action: 'retry', retryIn });
      await job.wait(retryIn);
      if (isTooLate()) throw error;
    }
  }
}

async function copyStream(
  { connection, receiver }: ConsumerLink,
  { delivery }: Job,
  address: NodeAddress,
  reason: ErrorCondition | undefined,
): Promise<DeadLetterEnd> {
  const head = deadLetterCopy(delivery, reason);
  await connection.senderTo(address).sendStreamAsItIs(receiver.physical!.dialect.prepareCopy(head), delivery.stream);
  return COPIED;
}
