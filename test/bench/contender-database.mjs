// A handler that books an order and emits, in the mode "database" or with a transaction of its own and an awaited emit.
import 'reflect-metadata';
import { setTimeout as sleep } from 'node:timers/promises';
import { NestFactory } from '@nestjs/core';
import { EventPattern } from '@nestjs/microservices';
import { AmqpClientProxy, AmqpModule, AmqpServer, AmqpTransactional } from 'nestjs-amqp10';
import { connect } from 'nestjs-amqp10/client';
import { lastValueFrom } from 'rxjs';
import { databaseOn, inPlainTransaction, openPool } from '../support/database-server.mjs';
import { controllerOf, moduleOf } from '../support/plain-nest.mjs';
import { check, job, meter, ORDER, runJob } from './measure.mjs';

const { url, queue, table } = job;
const pool = openPool(job.databaseUrl, 10);
const book = (tx, order) => tx.query('INSERT INTO bookings (id, cents) VALUES ($1, $2)', [order.id, order.total]);

async function start(controllers) {
  const amqp = AmqpModule.forRoot({ url, database: table && databaseOn(pool, { table }) });
  const root = moduleOf({ imports: [amqp], controllers });
  return NestFactory.createMicroservice(root, { ...AmqpModule.microservice(), logger: ['error', 'warn'] });
}

await runJob({
  /** Counts messages when they are accepted, which in both forms is after the commit and the broker's answer. */
  async forward() {
    const { tick, result } = meter();
    const inMode = async (order, context) => {
      check(order);
      await book(context.getTransaction(), order);
      client.emit(`${queue}.out`, order);
    };
    const plain = async (order) => {
      check(order);
      await inPlainTransaction(pool, (tx) => book(tx, order));
      await lastValueFrom(client.emit(`${queue}.out`, order));
    };
    const app = await start([
      table
        ? controllerOf(inMode, EventPattern(queue), AmqpTransactional({ mode: 'database' }))
        : controllerOf(plain, EventPattern(queue)),
    ]);
    const client = app.get(AmqpClientProxy);
    await app.listen();
    for (let counted = 0; counted < job.warmUp + job.count; await sleep(5)) {
      for (const { accepted } = app.get(AmqpServer).stats()[queue]; counted < accepted; counted++) tick();
    }
    await app.close();
    return result;
  },

  /** From the end of a commit until another connection has the message, one at a time and at uneven intervals. */
  async latency() {
    const { tick, result } = meter();
    const app = await start([]);
    const client = app.get(AmqpClientProxy);
    await app.listen();
    const receiver = await (await connect({ url })).openReceiver({ queue });
    for (let n = 0; n < job.warmUp + job.count; n++) {
      const work = (tx) => book(tx, ORDER).then(() => void client.emit(queue, ORDER));
      if (table) await client.transaction(work, { mode: 'database' });
      else await inPlainTransaction(pool, (tx) => book(tx, ORDER)).then(() => void client.emit(queue, ORDER));
      const committed = performance.now();
      const delivery = await receiver.receive();
      tick(performance.now() - committed);
      await delivery.accept();
      await sleep(n % 7);
    }
    await app.close();
    return result;
  },
});
