// A service in a process of its own. Its handler runs until shutdown has begun.
import 'reflect-metadata';
import { once } from 'node:events';
import { NestFactory } from '@nestjs/core';
import { EventPattern } from '@nestjs/microservices';
import { AmqpClientProxy, AmqpModule } from 'nestjs-amqp10';
import { controllerOf, moduleOf } from './plain-nest.mjs';

async function work(how) {
  const client = app.get(AmqpClientProxy);
  const shutdown = how === 'SIGTERM' ? once(process, 'SIGTERM') : void app.close();
  client.emit('started', how);
  await shutdown;
  client.emit('finished', how);
}

const root = moduleOf({
  imports: [AmqpModule.forRoot({ url: process.argv[2] })],
  controllers: [controllerOf(work, EventPattern('work'))],
});
const app = await NestFactory.createMicroservice(root, { ...AmqpModule.microservice(), logger: false });
app.enableShutdownHooks();
await app.listen();
