// Closes the module's client under the handlers that share its connection, and opens it again.
import { clock } from '../world/clock.mjs';
import { nameOf } from '../world/world.mjs';

const PROBE_INTERVAL = 10;
const ignore = () => {};

/** `reopensAfter` counts from the end of the close, or from its call if it `isImpatient`. */
export async function closeAndReopen(service, instance, { isSlow, isImpatient, reopensAfter }) {
  const { world, client } = instance;
  const details = { close: world.name('close'), instance: instance.name };
  // The close has to wait for its confirmation.
  if (isSlow) client.emit('out.a', probeOf(world)).subscribe({ error: ignore });
  world.note('client closing', details);
  let isOver = false;
  const closed = world
    .watch('client.close', client.close(), world.plan.timeouts.shutdownTimeout + 2500)
    .then(() => world.note('client closed', details));
  const refused = whenRefusing(instance, () => isOver).then((does) => does && world.note('client refuses', details));
  await (isImpatient ? refused : closed);
  await world.sleep(reopensAfter);
  isOver = true;
  while (service.current === instance) {
    world.note('client reopening', details);
    const connecting = client.connect();
    world.watch('client.connect', connecting);
    if (await connecting.catch(ignore)) break;
    await world.sleep(2000);
  }
  await closed;
}

function probeOf(world) {
  const payload = { id: world.name('probe') };
  world.note('emitted', { ...payload, body: JSON.stringify(payload) });
  return payload;
}

/** A close first waits for open requests. A call with a wrong option tells when that is over, and sends nothing. */
async function whenRefusing({ client }, isOver) {
  while (!isOver()) {
    const probe = client.redriveDeadLetters('out.a', { limit: -1 });
    if ((await probe.catch(nameOf)) === 'ClosedError') return !isOver();
    await new Promise((resolve) => clock.after(PROBE_INTERVAL, resolve));
  }
  return false;
}
