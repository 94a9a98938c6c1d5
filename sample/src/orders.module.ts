import { Module, type DynamicModule } from '@nestjs/common';
import { AmqpModule } from 'nestjs-amqp10';
import { AlertHook } from './alert.hook.js';
import { OrdersController } from './orders.controller.js';

@Module({ controllers: [OrdersController] })
export class OrdersModule {
  static on(url: string): DynamicModule {
    return { module: OrdersModule, imports: [AmqpModule.forRoot({ url, errorHooks: [AlertHook] })] };
  }
}
