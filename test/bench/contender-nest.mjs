// Both Nest transports, chosen by `job.transport`. For a request, caller and handler share the process.
import 'reflect-metadata';
import { Logger } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ClientProxyFactory, EventPattern, MessagePattern, Transport } from '@nestjs/microservices';
import { controllerOf, moduleOf } from '../support/plain-nest.mjs';
import { check, drive, job, meter, ORDER, runJob } from './measure.mjs';

const { url, queue, inFlight, patterns: patternCount = 1, durable = false } = job;
Logger.overrideLogger(['error', 'warn']);
const patterns = patternCount === 1 ? [queue] : Array.from({ length: patternCount }, (_, n) => `${queue}.${n}`);

const transports = {
  async ours() {
    const amqp = await import('nestjs-amqp10');
    const options = {
      url,
      prefetch: job.withDefaults ? undefined : Math.ceil(inFlight / patternCount),
      concurrency: job.concurrency,
      messageDefaults: { durable, ...(job.replyTo && { replyTo: job.replyTo }) },
    };
    return {
      amqp,
      module: [amqp.AmqpModule.forRoot(options)],
      server: amqp.AmqpModule.microservice(),
      createClient: () => new amqp.AmqpClientProxy(options),
      acknowledge() {},
    };
  },
  rmq() {
    const options = {
      urls: [url],
      queue,
      noAssert: true,
      persistent: durable,
      socketOptions: { connectionOptions: { noDelay: true } },
    };
    return {
      server: {
        transport: Transport.RMQ,
        options: { ...options, noAck: false, prefetchCount: job.withDefaults ? undefined : inFlight },
      },
      createClient: () => ClientProxyFactory.create({ transport: Transport.RMQ, options }),
      acknowledge: (context) => context.getChannelRef().ack(context.getMessage()),
    };
  },
};
const { amqp, module: imports, server, createClient, acknowledge } = await transports[job.transport]();

let app;
async function serve(handle, ...decorators) {
  const root = moduleOf({ imports, controllers: [controllerOf(handle, ...decorators)] });
  app = await NestFactory.createMicroservice(root, server);
  await app.listen();
}

async function call(method) {
  const client = createClient();
  await client.connect();
  const next = method === 'send' ? check : undefined;
  return drive((complete, n) => client[method](patterns[n % patternCount], ORDER).subscribe({ next, complete }));
}

await runJob({
  send: () => call('emit'),
  async receive() {
    const { tick, result } = meter();
    await serve((order, context) => (check(order), acknowledge(context), tick()), EventPattern(patterns));
    return result;
  },
  async observe() {
    const { tick, result } = meter();
    createClient()
      .observe(queue)
      .subscribe((delivery) => (check(delivery.data), delivery.accept(), tick()));
    return result;
  },
  /** Answers requests that wait in the queue. */
  async reply() {
    const { tick, result } = meter();
    await serve((order) => (tick(), order), MessagePattern(queue));
    return result;
  },
  async request() {
    await serve((order, context) => (acknowledge(context), order), MessagePattern(queue));
    return call('send');
  },
  /** A handler that emits once, in a transaction of `job.mode` or in none. */
  async forward() {
    const { tick, result } = meter();
    const decorators = job.mode ? [amqp.AmqpTransactional({ mode: job.mode })] : [];
    let client;
    const handle = (order) =>
      (client ??= app.get(amqp.AmqpClientProxy)).emit(`${queue}.out`, order).forEach(() => tick());
    await serve(handle, EventPattern(queue), ...decorators);
    return result;
  },
  async slow() {
    const { tick, result } = meter();
    await serve(() => new Promise((resolve) => setTimeout(resolve, 20)).then(() => tick()), EventPattern(queue));
    return result;
  },
});
