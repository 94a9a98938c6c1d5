import { decodeMessage } from '../../codec/message-reader.js';
import { encodeMessage } from '../../codec/message-writer.js';
import { tryReading } from '../../codec/printable.js';
import { ACCEPTED } from '../../frames/performatives.js';
import { deferred, finishesWithin } from '../../timing/waiting.js';
import type { PhysicalConnection } from '../connecting/physical-connection.js';
import { asReceiver, asSender, Attachment, type EngineLink } from '../links/attachment.js';

const TEST_DELAY = 500n;
const TEST_TIMEOUT = 3000;

/**
 * Sends a delayed message and then a plain one to a temporary queue. If the delayed one comes first and has no job's
 * id, no scheduler has seen it. Where the test cannot be made, as for want of a permission, the broker is believed.
 */
export async function findScheduler(physical: PhysicalConnection): Promise<boolean> {
  const links: Attachment<EngineLink>[] = [];
  const [verdict, bothArrived] = [deferred<boolean>(), deferred()];
  const test = async (): Promise<void> => {
    const source = { dynamic: true, expiryPolicy: 'link-detach' as const, capabilities: ['temporary-queue'] };
    const common = { label: 'that tests the scheduler', isolated: true };
    const receiver = new Attachment(physical, { ...common, create: asReceiver, fields: { source, target: {} } });
    links.push(receiver);
    await receiver.opened();
    let arrived = 0;
    receiver.link.handler.onDelivery = (delivery) => {
      const message = tryReading(() => decodeMessage(delivery.read()));
      delivery.update(ACCEPTED);
      verdict.resolve(message?.subject !== 'delayed' || message.applicationProperties?.scheduledJobId !== undefined);
      if (++arrived === 2) bothArrived.resolve();
    };
    receiver.link.setCredit(2);
    const target = { address: receiver.link.remote?.source?.address };
    const sender = new Attachment(physical, { ...common, create: asSender, fields: { source: {}, target } });
    links.push(sender);
    const unsent = [
      { subject: 'delayed', messageAnnotations: { 'x-opt-delivery-delay': TEST_DELAY }, body: null },
      { subject: 'plain', body: null },
    ];
    sender.link.handler.onSendable = () => {
      while (unsent.length > 0 && sender.link.isSendable) sender.link.send(encodeMessage(unsent.shift()!));
    };
    await sender.opened();
    // The queue stays until the delayed message has come, or the broker would log that it is gone.
    await bothArrived.promise;
  };
  void finishesWithin(test(), { timeout: TEST_TIMEOUT, signal: physical.signal }).then(() => {
    verdict.resolve(true);
    for (const link of links.reverse()) void link.close({ timeout: 0 }, true);
  });
  return verdict.promise;
}
