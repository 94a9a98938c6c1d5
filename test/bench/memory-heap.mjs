import 'reflect-metadata';
import { once } from 'node:events';
import { connect } from 'node:net';
import { NestFactory } from '@nestjs/core';
import { EventPattern, MessagePattern } from '@nestjs/microservices';
import { AmqpClientProxy, AmqpModule } from 'nestjs-amqp10';
import { lastValueFrom } from 'rxjs';
import { controllerOf, moduleOf } from '../support/plain-nest.mjs';
import { job, ORDER, runJob } from './measure.mjs';

let socket;
const handlers = [
  controllerOf(() => (job.scenario === 'stalled handler' ? new Promise(() => {}) : undefined), EventPattern(job.queue)),
  controllerOf((data) => data, MessagePattern(`${job.queue}.out`)),
];
const options = {
  url: job.url,
  messageDefaults: { durable: false },
  errorHooks: [{ onError() {} }],
  errorPolicy: { delay: 1, maxDelay: 1 },
  createStream: (target) => (socket = connect({ ...target, noDelay: true })),
  sendTimeout: Infinity,
  idleTimeout: 0,
};
const app = await NestFactory.createMicroservice(
  moduleOf({ imports: [AmqpModule.forRoot(options)], controllers: handlers }),
  { ...AmqpModule.microservice(), logger: false },
);
await app.listen();
const client = app.get(AmqpClientProxy);

async function used() {
  for (let pass = 0; pass < 3; pass++)
    await new Promise((resolve) => setTimeout(resolve, 100)).then(() => globalThis.gc());
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return (heapUsed + arrayBuffers) / 2 ** 20;
}

/** Measures after `first` steps and again after `last`. */
async function compare(first, last, unit, parallel, step) {
  let done = 0;
  const until = async (count) => {
    await Promise.all(
      Array.from({ length: parallel }, async () => {
        while (done < count) await step(done++);
      }),
    );
    return [`${count.toLocaleString('en')} ${unit}`, await used()];
  };
  return [...(await until(first)), ...(await until(last))];
}

const emit = () => lastValueFrom(client.emit(job.queue, ORDER));

await runJob({
  messages: () => compare(100_000, 1_000_000, 'messages', 200, emit),
  reconnects: () =>
    compare(1000, 2000, 'reconnects', 1, async () => {
      await once(socket.destroy(), 'close');
      await Promise.all([emit(), lastValueFrom(client.send(`${job.queue}.out`, ORDER))]);
    }),
  'stalled handler': () => compare(20_000, 200_000, 'messages', 200, emit),
  /** Nobody awaits these emits, so the send buffer fills and the later ones fail. */
  async 'stalled broker'() {
    await emit();
    socket.pause();
    return compare(
      200_000,
      1_000_000,
      'emits',
      1,
      (n) => (client.emit(job.queue, ORDER), n % 1000 === 0 && new Promise(setImmediate)),
    );
  },
});
