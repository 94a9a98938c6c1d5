import { NestFactory } from '@nestjs/core';
import { AmqpClientProxy, AmqpModule } from 'nestjs-amqp10';
import { EmbeddedBroker } from 'nestjs-amqp10/testing';
import { runCaller } from './caller.js';
import { OrdersModule } from './orders.module.js';

const embedded = process.env.AMQP_URL ? undefined : await EmbeddedBroker.start();
const url = embedded?.url ?? process.env.AMQP_URL!;
const service = await NestFactory.createMicroservice(OrdersModule.on(url), AmqpModule.microservice());
const client = new AmqpClientProxy({ url });
try {
  await service.listen();
  console.log(`\nRunning on the broker of dialect "${(await client.connect()).dialect}"\n`);
  await runCaller(client);
} catch (error) {
  console.error(`The sample failed: ${(error as Error).message}`);
  process.exitCode = 1;
} finally {
  await client.close();
  await service.close();
  await embedded?.stop();
}
