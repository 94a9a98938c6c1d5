import { decodeMessage } from '../../../lib/engine/index.js';
import { scripted } from '../../support/broker.js';

export const ACCEPTED = { kind: 'accepted' } as const;
export const ACTIVEMQ = { properties: { product: 'ActiveMQ' } };
export const ARTEMIS = { properties: { product: 'apache-activemq-artemis' } };

export const acceptedIn = ({ id }) => ({ kind: 'transactional-state', txnId: id, outcome: ACCEPTED }) as const;

/** A client with a receiver and a sender on a scripted peer, and the steps of a transaction's conversation. */
export async function scriptedTransactions(theirOpen = {}, options = {}, receiverOptions = {}) {
  const { connection, script, peer } = await scripted(options, theirOpen);
  const [receiver, inputLink] = await Promise.all([
    connection.openReceiver('in', receiverOptions),
    script.acceptLink(),
  ]);
  const [sender, outputLink] = await Promise.all([connection.openSender('out'), script.acceptLink()]);
  let declared = 0;

  /** Answers a transfer of the client. */
  const answer = ({ deliveryId, channel }, state) =>
    script.send({ kind: 'disposition', role: 'receiver', first: deliveryId, settled: true, state }, channel);

  return {
    connection,
    script,
    peer,
    receiver,
    sender,
    inputLink,
    outputLink,
    answer,

    async deliver() {
      const id = script.transfer(inputLink, { body: 'input' });
      return Object.assign((await receiver.receive())!, { id });
    },

    /** Begins a transaction on a new coordinator link with this much credit, or on the link given. */
    async begin({ credit = 100, on = undefined as any } = {}) {
      const beginning = connection.beginTransaction();
      const coordinator = on ?? (await script.acceptLink({}, credit));
      answer(await script.expect('transfer'), { kind: 'declared', txnId: Buffer.from(`t${++declared}`) });
      return Object.assign(await beginning, { link: coordinator });
    },

    async expectDischarge(transaction, action: 'commit' | 'rollback') {
      const transfer = await script.expect('transfer');
      const [id, fail] = (decodeMessage(transfer.payload!).body as any).value;
      const found = `${fail ? 'rollback' : 'commit'} of ${id}`;
      if (found !== `${action} of ${transaction.id}`) throw new Error(`Expected a ${action}, got a ${found}`);
      return transfer;
    },

    expectAccept: (delivery, transaction) =>
      script.expect('disposition', { first: delivery.id, settled: false, state: acceptedIn(transaction) }),

    expectRelease: (delivery) =>
      script.expect('disposition', { first: delivery.id, settled: true, state: { kind: 'released' } }),

    /** Tells the client the state of a message that it has received. */
    update: (delivery, state, settled = false) =>
      script.send({ kind: 'disposition', role: 'sender', first: delivery.id, settled, state }, inputLink.channel),

    /** Detaches a link, and passes over the frames with which the client clears it away. */
    async detach({ handle, channel }) {
      script.send({ kind: 'detach', handle, closed: true, error: { condition: 'amqp:link:detach-forced' } }, channel);
      await script.expect('detach');
      for (const kind of ['begin', 'attach', 'detach', 'end'] as const) script.ignored.add(kind);
    },

    /** Resolves when all that either side has written so far has been read, and fails if the client wrote more. */
    async expectSilence() {
      const sent = sender.send({ body: 'marker' });
      const transfer = await script.expect('transfer', { state: undefined });
      if (decodeMessage(transfer.payload!).body !== 'marker') throw new Error('Expected silence, got a transfer');
      answer(transfer, ACCEPTED);
      await sent;
    },
  };
}
