// An application with a service that knows only @nestjs-cls/transactional, and the adapter from docs/database.md.
// It runs as a process, because Jest cannot load that package, which is CommonJS, beside Nest 12.
import 'reflect-metadata';
import { PGlite } from '@electric-sql/pglite';
import { ClsPluginTransactional, Transactional, TransactionHost } from '@nestjs-cls/transactional';
import { NestFactory } from '@nestjs/core';
import { EventPattern } from '@nestjs/microservices';
import { AmqpClientProxy, AmqpModule, AmqpTransactional, Retry } from 'nestjs-amqp10';
import { pgliteDatabase } from 'nestjs-amqp10/database';
import { ClsModule } from 'nestjs-cls';
import { firstValueFrom } from 'rxjs';
import { controllerOf, moduleOf } from './plain-nest.mjs';

const db = await PGlite.create();
await db.query('CREATE TABLE bookings (name text)');

const ledger = {
  async book(name) {
    await app.get(TransactionHost).tx.query('INSERT INTO bookings VALUES ($1)', [name]);
    app.get(AmqpClientProxy).emit('out', name);
  },
};
const book = Object.getOwnPropertyDescriptor(ledger, 'book');
Object.defineProperty(ledger, 'book', Transactional()(ledger, 'book', book) ?? book);

async function handle(name) {
  await ledger.book(name);
  if (name === 'bad') throw new Error('After the service has returned');
}

const adapter = {
  connectionToken: AmqpClientProxy,
  optionsFactory: (client) => ({
    wrapWithTransaction: (_options, work, use) => client.transaction((tx) => (use(tx), work()), { mode: 'database' }),
    getFallbackInstance: () => db,
  }),
};
const root = moduleOf({
  imports: [
    AmqpModule.forRoot({ url: process.argv[2], database: pgliteDatabase(db, { migrate: true }), concurrency: 1 }),
    ClsModule.forRoot({ plugins: [new ClsPluginTransactional({ adapter })] }),
  ],
  controllers: [
    controllerOf(handle, EventPattern('in'), AmqpTransactional({ mode: 'database' }), Retry({ attempts: 1 })),
  ],
});
const app = await NestFactory.createMicroservice(root, { ...AmqpModule.microservice(), logger: false });
await app.listen();
await firstValueFrom(app.get(AmqpClientProxy).observe({ queue: 'in.dlq' }));
await ledger.book('outside a handler');
await app.close();
console.log(JSON.stringify((await db.query('SELECT name FROM bookings')).rows.map(({ name }) => name)));
await db.close();
