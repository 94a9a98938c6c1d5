import { PGlite } from '@electric-sql/pglite';
import { NestFactory } from '@nestjs/core';
import { AmqpClientProxy, AmqpModule } from 'nestjs-amqp10';
import { EmbeddedBroker } from 'nestjs-amqp10/testing';
import { runCaller } from './caller.js';
import { OrdersModule } from './orders.module.js';
import { payTwice } from './payer.js';

const embedded = process.env.AMQP_URL ? undefined : await EmbeddedBroker.start();
const url = embedded?.url ?? process.env.AMQP_URL!;
// PostgreSQL in this process. With a server, the adapter would be pgDatabase(pool).
const db = await PGlite.create();
await db.query('CREATE TABLE ledger (order_id text, cents int)');
const service = await NestFactory.createMicroservice(OrdersModule.on(url, db), AmqpModule.microservice());
const client = new AmqpClientProxy({ url });
try {
  await service.listen();
  console.log(`\nRunning on the broker of dialect "${(await client.connect()).dialect}"\n`);
  await runCaller(client);
  await payTwice(client);
} catch (error) {
  console.error(`The sample failed: ${(error as Error).message}`);
  process.exitCode = 1;
} finally {
  await client.close();
  await service.close();
  await db.close();
  await embedded?.stop();
}
