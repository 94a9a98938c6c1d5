import { Controller } from '@nestjs/common';
import { Ctx, Payload } from '@nestjs/microservices';
import {
  AmqpClientProxy,
  AmqpContext,
  AmqpTransactional,
  Handle,
  InjectAmqpClient,
  RejectOn,
  Retry,
} from 'nestjs-amqp10';
import { from, type Observable } from 'rxjs';
import { OrderDto } from './order.dto.js';
import { OrderCreated, OrderPaid, OrderPick, OrderReserved, OrderShip, OrderTotal } from './orders.contracts.js';

class UnknownProductError extends Error {}

// RabbitMQ has no AMQP 1.0 transactions, and this sample should run on any broker at AMQP_URL.
const mode = process.env.AMQP_URL ? 'deferred' : 'broker';

@Controller()
export class OrdersController {
  constructor(@InjectAmqpClient() private readonly client: AmqpClientProxy) {}

  @Handle(OrderTotal)
  total(@Payload() order: OrderDto): number {
    return order.lines.reduce((sum, { quantity, cents }) => sum + quantity * cents, 0);
  }

  @Handle(OrderPick)
  pick(@Payload() order: OrderDto): Observable<string> {
    return from(order.lines.map(({ quantity, sku }) => `${quantity} x ${sku}`));
  }

  @Handle(OrderCreated)
  @Retry({ attempts: 3, delay: 50 })
  @RejectOn(UnknownProductError)
  created(@Payload() order: OrderDto, @Ctx() context: AmqpContext): void {
    if (order.lines.some(({ sku }) => sku === 'unicorn')) throw new UnknownProductError('We do not sell unicorns');
    if (context.getAttempt() === 1) throw new Error('The stock service is busy');
    console.log(`  service: reserved stock for ${order.id} on attempt ${context.getAttempt()}`);
    this.client.emit(OrderReserved, { id: order.id });
  }

  @Handle(OrderPaid)
  @AmqpTransactional({ mode })
  paid(@Payload() order: OrderDto, @Ctx() context: AmqpContext): void {
    this.client.emit(OrderShip, { id: order.id, attempt: context.getAttempt() });
    if (context.getAttempt() === 1) throw new Error('The ledger is busy, so that emit is rolled back');
  }
}
