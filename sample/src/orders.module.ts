import type { PGlite } from '@electric-sql/pglite';
import { Module, type DynamicModule } from '@nestjs/common';
import { AmqpModule } from 'nestjs-amqp10';
import { pgliteDatabase } from 'nestjs-amqp10/database';
import { AlertHook } from './alert.hook.js';
import { OrdersController } from './orders.controller.js';
import { PaymentsController } from './payments.controller.js';

@Module({ controllers: [OrdersController, PaymentsController] })
export class OrdersModule {
  static on(url: string, db: PGlite): DynamicModule {
    const database = pgliteDatabase(db, { migrate: true });
    return { module: OrdersModule, imports: [AmqpModule.forRoot({ url, database, errorHooks: [AlertHook] })] };
  }
}
