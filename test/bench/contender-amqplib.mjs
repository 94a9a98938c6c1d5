import amqplib from 'amqplib';
import { check, drive, job, meter, ORDER, runJob } from './measure.mjs';

const channel = await (await amqplib.connect(job.url, { noDelay: true })).createConfirmChannel();

await runJob({
  send: () =>
    drive((done) =>
      channel.sendToQueue(job.queue, Buffer.from(JSON.stringify(ORDER)), { contentType: 'application/json' }, done),
    ),
  async receive() {
    const { tick, result } = meter();
    await channel.prefetch(job.inFlight);
    await channel.consume(job.queue, (message) => {
      check(JSON.parse(message.content.toString()));
      channel.ack(message);
      tick();
    });
    return result;
  },
});
