import { connect } from 'nestjs-amqp10/client';
import { check, drive, job, meter, ORDER, runJob } from './measure.mjs';

const connection = await connect({ url: job.url, messageDefaults: { durable: false } });
const address = `/queues/${job.queue}`;
const bytes = job.size && Buffer.alloc(job.size, 'x');

await runJob({
  async send() {
    const sender = await connection.openSender(address);
    const message = () =>
      bytes ? { body: bytes } : { contentType: 'application/json', bodyType: 'data', body: JSON.stringify(ORDER) };
    return drive((done) => sender.send(message()).then(done));
  },
  async receive() {
    const { tick, result } = meter();
    const receiver = await connection.openReceiver(address, { prefetch: job.inFlight });
    void (async () => {
      for await (const delivery of receiver) {
        check(
          bytes
            ? { total: delivery.message.body.length === job.size && ORDER.total }
            : JSON.parse(delivery.message.body.toString()),
        );
        delivery.accept();
        tick();
      }
    })();
    return result;
  },
});
