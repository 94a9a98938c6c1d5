// One process of a service that books one side of each transfer. Its tables have no unique key to catch a repeat.
import 'reflect-metadata';
import { writeSync } from 'node:fs';
import { NestFactory } from '@nestjs/core';
import { EventPattern } from '@nestjs/microservices';
import { AmqpClientProxy, AmqpModule, AmqpTransactional } from 'nestjs-amqp10';
import { databaseOn, inPlainTransaction, openPool } from '../support/database-server.mjs';
import { controllerOf, moduleOf } from '../support/plain-nest.mjs';

const { side, mode, databaseUrl, ...options } = JSON.parse(process.argv[2]);
const pool = openPool(databaseUrl, 8);

async function book(tx, transfer) {
  const [account, change] = side === 'debit' ? [transfer.from, -transfer.amount] : [transfer.to, transfer.amount];
  await tx.query(`INSERT INTO ${side}_bookings (transfer) VALUES (${transfer.n})`);
  await tx.query(`UPDATE ${side}_accounts SET balance = balance + ${change} WHERE id = ${account}`);
}

async function handle(transfer, context) {
  if (mode === 'database') await book(context.getTransaction(), transfer);
  else await inPlainTransaction(pool, (tx) => book(tx, transfer));
  if (side === 'debit') client.emit('credit', transfer);
  // Only for pacing the run. What was booked is read from the database.
  else writeSync(1, `${transfer.n}\n`);
}

const amqp = AmqpModule.forRoot({
  ...options,
  ...(mode === 'database'
    ? { database: databaseOn(pool, { migrate: true, table: `${side}_messages`, timeout: 60_000 }) }
    : // Without the mode, an outage of the database would use up the attempts.
      { retry: { attempts: Infinity, maxDelay: 1000 } }),
});
const controller = controllerOf(handle, EventPattern(side), AmqpTransactional({ mode }));
const root = moduleOf({ imports: [amqp], controllers: [controller] });
const app = await NestFactory.createMicroservice(root, { ...AmqpModule.microservice(), logger: false });
const client = app.get(AmqpClientProxy);
await app.listen();
process.stdin.on('end', () => process.exit()).resume();
