import { expect, test } from '@jest/globals';
import { joined } from '../../lib/codec/byte-cursor.js';
import { AmqpError, Engine } from '../../lib/engine/index.js';
import { enginePair } from '../support/engines.js';
import { fc, mutate, mutations } from '../support/property.js';

const nearWrap = fc.integer({ min: 2 ** 32 - 8, max: 2 ** 32 - 1 });
const steps = fc.array(
  fc.tuple(fc.constantFrom('send', 'send', 'there', 'back', 'credit', 'settle', 'drain'), fc.nat(1), fc.nat(1500)),
  { maxLength: 120, size: 'max' },
);

test('in any interleaving of two engines, each message arrives once, in order, and gets its own outcome', () => {
  fc.assert(
    fc.property(
      nearWrap,
      nearWrap,
      fc.integer({ min: 1, max: 6 }),
      steps,
      (firstId, initialDeliveryCount, incomingWindow, script) => {
        const { client, server, pump, newSession, newSender, deliveries, receivers } = enginePair({
          server: { maxFrameSize: 512 },
          begin: { incomingWindow, nextOutgoingId: firstId },
        });
        const session = newSession({ nextOutgoingId: firstId });
        const senders = [0, 1].map(() => newSender(2, session, { initialDeliveryCount }));
        const sent: any[] = [];
        const wires = { there: Buffer.alloc(0), back: Buffer.alloc(0) };
        const carry = (way, size) => {
          const [from, to] = way === 'there' ? [client, server] : [server, client];
          wires[way] = Buffer.concat([wires[way], from.takeOutput() ?? Buffer.alloc(0)]);
          to.ingest(wires[way].subarray(0, size));
          wires[way] = wires[way].subarray(size);
        };
        const outcomeOf = ({ size }) => ({ kind: size % 3 === 0 ? 'released' : 'accepted' }) as const;
        for (const [step, link, size] of script) {
          if (step === 'send' && senders[link].isSendable) {
            const payload = Buffer.alloc(size, sent.length);
            sent.push({ link, payload, size, delivery: senders[link].send(payload) });
          } else if (step === 'credit') receivers[link].setCredit(size % 5);
          else if (step === 'drain' && size % 4 === 0) receivers[link].drain();
          else if (step === 'settle')
            deliveries.at(size % (deliveries.length || 1))?.update(outcomeOf(deliveries[size % deliveries.length]));
          else if (step === 'there' || step === 'back') carry(step, size);
        }
        for (const way of ['there', 'back']) carry(way, Infinity);
        pump();
        for (const delivery of deliveries) delivery.update(outcomeOf(delivery));
        pump();

        expect(
          [client.error, server.error, session.ending, ...senders.map(({ ending }) => ending)].filter(Boolean),
        ).toEqual([]);
        for (const link of [0, 1]) {
          const arrived = deliveries
            .filter((delivery) => delivery.link === receivers[link])
            .map((delivery) => joined(delivery.read()).toString('hex'));
          expect(arrived).toEqual(
            sent.filter((each) => each.link === link).map(({ payload }) => payload.toString('hex')),
          );
          expect([senders[link].credit, senders[link].deliveryCount]).toEqual([
            receivers[link].credit,
            receivers[link].deliveryCount,
          ]);
        }
        expect(sent.map(({ delivery }) => delivery.remoteState)).toEqual(sent.map(outcomeOf));
      },
    ),
    { numRuns: 600 },
  );
});

test('a mutated conversation fails an engine only with a typed error that names a condition', () => {
  const { client, server, pump, newSender } = enginePair();
  const recorded: Buffer[] = [];
  const ingest = server.ingest.bind(server);
  server.ingest = (bytes) => (recorded.push(bytes), ingest(bytes));
  const sender = newSender();
  sender
    .send(Buffer.from('one'), { more: true, state: { kind: 'transactional-state', txnId: Buffer.from('t') } })
    .update({ kind: 'rejected', error: { condition: 'a:b' } });
  sender.sendMore(Buffer.from('two'), false);
  sender.close({ condition: 'a:b', info: { a: [1] } });
  sender.session.end();
  client.connection.close();
  pump();

  fc.assert(
    fc.property(mutations, (changes) => {
      const victim: Engine = enginePair().server;
      victim.ingest(mutate(Buffer.concat(recorded), changes));
      victim.takeOutput();
      if (!victim.error) return;
      expect(victim.error).toBeInstanceOf(AmqpError);
      expect([victim.error.cause, typeof victim.error.condition]).toEqual([undefined, 'string']);
    }),
    { numRuns: 4000 },
  );
});
