import { createHash, randomBytes } from 'node:crypto';
import { connect } from 'nestjs-amqp10/client';
import { job, runJob } from './measure.mjs';

const CHUNK = 64 * 1024;
const connection = await connect({ url: job.url, sasl: false });
const hash = createHash('sha256');
let others = 0;
const resultSince = (start) => ({
  digest: hash.digest('hex'),
  others,
  seconds: (performance.now() - start) / 1000,
  memory: process.resourceUsage().maxRSS / 1024,
});

await runJob({
  async send() {
    const [big, small] = [await connection.openSender('big'), await connection.openSender('small')];
    await small.send({ body: 'is the receiver there?' });
    const start = performance.now();
    const sendSmall = () => small.send({ body: others++ }).then(sendSmall);
    void sendSmall();
    async function* gibibyte() {
      for (let sent = 0; sent < 2 ** 30; sent += CHUNK) {
        const chunk = randomBytes(CHUNK);
        hash.update(chunk);
        yield chunk;
      }
    }
    await big.sendStream({}, gibibyte());
    return resultSince(start);
  },
  async receive() {
    const [big, small] = [
      await connection.openReceiver('big', { stream: true }),
      await connection.openReceiver('small'),
    ];
    void (async () => {
      for await (const delivery of small) await delivery.accept().then(() => others++);
    })();
    const delivery = await big.receive();
    const start = performance.now();
    for await (const chunk of delivery.stream) hash.update(chunk);
    await delivery.accept();
    await connection.close();
    return resultSince(start);
  },
});
