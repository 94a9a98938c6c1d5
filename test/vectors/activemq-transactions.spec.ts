// The peer answers with ActiveMQ 5.17.2's recorded frames. Proton made the recording on one session and we use
// several, so channels, handles and delivery ids are mapped; states, termini and payloads are ActiveMQ's own.
import { expect, test } from '@jest/globals';
import { decodeMessage, Described } from '../../lib/engine/index.js';
import { open, startPeer } from '../support/broker.js';
import { readFrames } from '../support/frames.js';
import { activeMqRecording } from '../support/shared.js';

test('send and commit; receive, send, accept and roll back; the same and commit', async () => {
  const recording = activeMqRecording();
  const recorded = (from, frame) =>
    recording
      .filter((line) => line.from === from && line.frame === frame)
      .map(({ bytes }) => readFrames([bytes])[0] as any);
  const [attaches, transfers, dispositions] = ['attach', 'transfer', 'disposition'].map((frame) =>
    recorded('broker', frame),
  );
  const [protonTransfers, protonDispositions] = ['transfer', 'disposition'].map((frame) => recorded('client', frame));
  const peer = await startPeer();
  const connecting = open(peer.url);
  const script = await peer.accept();
  for (const { bytes } of recording.filter(({ from }) => from === 'broker').slice(0, 5)) script.sendRaw(bytes);
  const connection = await connecting;
  await script
    .expectHeader()
    .then(() => script.expect('sasl-init'))
    .then(() => script.expectHeader())
    .then(() => script.expect('open'));

  const attach = (index: number) => {
    const { source, target } = attaches[index].body;
    return script.acceptLink({ source, target });
  };
  const [toInput] = await Promise.all([connection.openSender('tx.in'), attach(0)]);
  const [toOutput] = await Promise.all([connection.openSender('tx.out'), attach(1)]);
  const [receiver, inputLink] = await Promise.all([connection.openReceiver('tx.in', { prefetch: 0 }), attach(2)]);

  /** Our next transfer must say what Proton's did, and gets ActiveMQ's answer to that. */
  const answerTransfer = async () => {
    const [ours, theirs] = [await script.expect('transfer'), protonTransfers.shift()];
    const meaning = ({ body }) =>
      body instanceof Described
        ? [
            { 'amqp:declare:list': 0x31n, 'amqp:discharge:list': 0x32n }[body.descriptor as string] ?? body.descriptor,
            (body.value as any[]).filter((field) => field !== null),
          ]
        : body;
    expect([ours.state, meaning(decodeMessage(ours.payload!) as any)]).toEqual([
      theirs.body.state,
      meaning(decodeMessage(theirs.payload) as any),
    ]);
    const { body } = dispositions.find(({ body }) => body.role === 'receiver' && body.first === theirs.body.deliveryId);
    return () => script.send({ ...body, first: ours.deliveryId, last: ours.deliveryId }, ours.channel);
  };
  const answer = async () => (await answerTransfer())();
  const expectDisposition = async () => {
    const { state, settled } = protonDispositions.shift().body;
    await script.expect('disposition', { state, settled });
  };
  const [, afterCommitAccept, afterCommit] = dispositions
    .filter(({ body }) => body.role === 'sender')
    .map(({ body }) => body);

  await Promise.all([
    connection.transaction((transaction) => toInput.send({ body: 'input' }, { transaction })),
    attach(3).then(answer).then(answer).then(answer),
  ]);

  for (const ending of ['rollback', 'commit'] as const) {
    const [transaction] = await Promise.all([connection.beginTransaction(), answer()]);
    receiver.addCredit(1);
    await script.expect('flow', { linkCredit: 1 });
    script.transfer(inputLink, transfers.shift().payload);
    const delivery = (await receiver.receive())!;
    await Promise.all([toOutput.send({ body: 'output' }, { transaction }), answer()]);
    await delivery.accept({ transaction });
    const ended = transaction[ending]();
    if (ending === 'commit') {
      await expectDisposition();
      script.send(afterCommitAccept, inputLink.channel);
    } else {
      // Proton wrote its accept before the rollback. Ours goes only with a commit.
      protonDispositions.shift();
    }
    const confirm = await answerTransfer();
    if (ending === 'commit') script.send(afterCommit, inputLink.channel);
    confirm();
    await ended;
    if (ending === 'rollback') await expectDisposition();
    expect([delivery.message.body, transaction.state]).toEqual([
      'input',
      ending === 'commit' ? 'committed' : 'rolled-back',
    ]);
  }
  expect([connection.dialect, protonTransfers, protonDispositions]).toEqual(['activemq', [], []]);
});
