// Where messages come from: from outside, or from the application's own client.
import { AmqpRecord } from 'nestjs-amqp10';
import { contractOf } from './contracts.mjs';
import { observed, scribbleOn, tenants, toPayload } from './emitter.mjs';
import { runJob } from './jobs.mjs';
import { publishObserved } from './observer.mjs';

const ignore = () => {};

export const TRAFFIC = ['from outside', 'emit', 'delayed emit', 'send', 'send that is given up', 'client.transaction'];

export function startTraffic(scene) {
  const { world, service } = scene;
  for (const message of world.plan.messages) {
    const pattern = world.plan.patterns.find(({ name }) => name === message.pattern);
    world.after(message.at, () => {
      if (!message.isFromApplication || !service.current) return publish(scene, message, pattern);
      const random = world.random.fork(message.id);
      (pattern.isRequest ? send : emit)(service.current, random, {
        ...message,
        pattern: contractOf(world, pattern) ?? pattern.name,
      });
    });
  }
  publishObserved(scene);
  const random = world.random.fork('jobs');
  for (let left = random.pick([0, 0, 1, 2]); left > 0; left--) {
    world.after(random.between(0, 1500), () => service.current && runJob(service.current));
  }
}

function publish({ world, broker }, { id, key, body, flaw, isBinary }, { name, queue, isRequest }) {
  world.tally('traffic', 'from outside');
  broker.queues.get(queue).add({
    messageId: id,
    durable: true,
    groupId: key,
    subject: flaw === 'unroutable' ? 'nobody' : name,
    replyTo: isRequest ? broker.way.personality.addressOf(broker.declare(`caller.${id}`).name) : undefined,
    contentType: isBinary ? 'application/octet-stream' : 'application/json',
    body: Buffer.from(body),
  });
}

function emit({ world, client }, random, { id, key, body, isBinary, pattern }) {
  const delay = !world.plan.way.isLog && random.chance(0.2) ? 300 : undefined;
  world.tally('traffic', delay ? 'delayed emit' : 'emit');
  world.note('emitted', { id, body });
  const payload = toPayload(body, isBinary);
  const record = new AmqpRecord(payload, { messageId: id, groupId: key, delay });
  const emission = tenants.run(id, () => client.emit(pattern, record));
  scribbleOn(payload);
  observed(world, id, emission, world.plan.timeouts.sendTimeout).subscribe({ error: ignore });
}

function send({ world, client }, random, { id, key, body, isBinary, pattern }) {
  const givesUp = random.chance(0.2);
  world.tally('traffic', givesUp ? 'send that is given up' : 'send');
  const payload = toPayload(body, isBinary);
  const replies = client.send(pattern, new AmqpRecord(payload, { messageId: id, groupId: key }));
  const subscription = observed(world, id, replies, world.plan.timeouts.requestTimeout).subscribe({ error: ignore });
  scribbleOn(payload);
  if (givesUp) world.after(random.pick([0, 20, 200]), () => subscription.unsubscribe());
}
