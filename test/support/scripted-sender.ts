import { decodeMessage } from '../../lib/engine/index.js';
import { scripted } from './broker.js';
import { Log } from './events.js';

/** A sender whose link a scripted peer has answered. `answer` gives the next transfer an outcome. */
export async function scriptedSender(options = {}, attach = {}, credit = 100) {
  const errors = new Log();
  const setup = await scripted({ onError: errors.add, ...options });
  const opening = setup.connection.openSender('q');
  const link = await setup.script.acceptLink(attach, credit);
  const answer = async (state) => {
    const { deliveryId, channel, payload } = await setup.script.expect('transfer');
    setup.script.send({ kind: 'disposition', role: 'receiver', first: deliveryId!, settled: true, state }, channel);
    return decodeMessage(payload!);
  };
  return { ...setup, link, errors, answer, sender: await opening };
}
