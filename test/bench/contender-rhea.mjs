import { once } from 'node:events';
import rhea from 'rhea';
import { check, drive, job, meter, ORDER, runJob } from './measure.mjs';

const { hostname: host, port, username, password } = new URL(job.url);
const connection = rhea.connect({ host, port, username, password, tcp_no_delay: true });
const address = `/queues/${job.queue}`;

await runJob({
  async send() {
    const sender = connection.open_sender(address);
    await once(sender, 'sendable');
    sender.on('accepted', ({ delivery }) => delivery.done());
    // Beyond its credit, rhea queues a message in the session's buffer.
    return drive((done) => {
      const body = rhea.message.data_section(Buffer.from(JSON.stringify(ORDER)));
      sender.send({ durable: false, content_type: 'application/json', body }).done = done;
    });
  },
  receive() {
    const { tick, result } = meter();
    connection
      .open_receiver({ source: address, credit_window: job.inFlight, autoaccept: false })
      .on('message', ({ message, delivery }) => {
        check(JSON.parse(message.body.content.toString()));
        delivery.accept();
        tick();
      });
    return result;
  },
});
