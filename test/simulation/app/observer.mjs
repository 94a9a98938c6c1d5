// A subscriber to `client.observe`, on a queue of its own, which accepts each message within a transaction.
import { clock } from '../world/clock.mjs';
import { nameOf } from '../world/world.mjs';
import { acceptOrReject, deliveryOf } from './jobs.mjs';

export function publishObserved({ world, broker }) {
  const { queue, times = [] } = world.plan.observer ?? {};
  for (const [index, at] of times.entries()) {
    const messageId = `o${index + 1}`;
    const body = JSON.stringify({ id: messageId });
    const message = { messageId, durable: true, contentType: 'application/json', body: Buffer.from(body) };
    world.after(at, () => {
      world.note('published', { id: messageId, body });
      broker.queues.get(queue).add(message);
    });
  }
}

/** Subscribes, and does so again whenever that has ended, for as long as the instance listens. */
export function observe(service, instance) {
  if (service.current !== instance) return;
  const { world, client } = instance;
  const { queue, mode, prefetch } = world.plan.observer;
  const random = world.random.fork(world.name('subscription'));
  const subscription = client.observe(queue, { prefetch }).subscribe({
    next(delivery) {
      acceptOrReject(instance, delivery, { mode, mayFail: world.plan.trouble > 0 }, () => reject(world, delivery));
      if (random.chance(0.15)) world.after(random.pick([0, 20]), leave);
    },
    error: (error) => world.note('observing failed', { error: nameOf(error) }),
  });
  subscription.add(() => clock.after(500, () => observe(service, instance)));
  function leave() {
    if (!subscription.closed) world.note('leaving', { instance: instance.name });
    subscription.unsubscribe();
  }
}

function reject(world, context) {
  const details = { delivery: deliveryOf(context), action: 'reject' };
  try {
    world.watch('reject', context.reject());
    world.note('settled by hand', details);
  } catch (error) {
    world.note('could not settle', { ...details, error: nameOf(error) });
  }
}
