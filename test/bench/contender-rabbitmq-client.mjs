import { Connection } from 'rabbitmq-client';
import { check, drive, job, meter, ORDER, runJob } from './measure.mjs';

const connection = new Connection({ url: job.url, noDelay: true });

await runJob({
  send() {
    const publisher = connection.createPublisher({ confirm: true });
    return drive((done) => publisher.send({ routingKey: job.queue, durable: job.durable ?? false }, ORDER).then(done));
  },
  receive() {
    const { tick, result } = meter();
    const qos = job.withDefaults ? undefined : { prefetchCount: job.inFlight };
    // It acknowledges when the handler has returned.
    connection.createConsumer({ queue: job.queue, queueOptions: { passive: true }, qos }, ({ body }) => {
      check(body);
      tick();
    });
    return result;
  },
});
