import type { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { Controller } from '@nestjs/common';
import { Ctx, EventPattern, MessagePattern, Payload, RpcException } from '@nestjs/microservices';
import {
  AcceptOn,
  AmqpClientProxy,
  AmqpConsumer,
  AmqpContext,
  AmqpError,
  AmqpTransactional,
  InjectAmqpClient,
  ManualSettlement,
  MessageModified,
  MessageRejected,
  ModifyOn,
  RejectOn,
  ReleaseOn,
  Retry,
  type AmqpConsumerOptions,
  type RetryOptions,
  type TransactionOptions,
} from 'nestjs-amqp10';
import { range, type Observable } from 'rxjs';

export interface Order {
  id: string;
}

export class OutOfStock extends MessageRejected {
  constructor(readonly order: Order) {
    super({ condition: 'shop:out-of-stock', description: order.id });
  }
}
class Obsolete extends AmqpError {}

const ORDERED: AmqpConsumerOptions<Order> = { concurrency: 4, prefetch: 8, orderBy: ({ id }) => id, timeout: 30_000 };
const QUICKLY: RetryOptions = { attempts: 3, delay: 1, factor: 2, maxDelay: 10, inBrokerFrom: Infinity };
const DEFERRED: TransactionOptions = { mode: 'deferred' };

@Controller()
export class OrdersController {
  readonly seen: string[] = [];

  constructor(@InjectAmqpClient() private readonly client: AmqpClientProxy) {}

  @EventPattern<string>('created')
  @AmqpConsumer(ORDERED)
  @Retry(QUICKLY)
  @AcceptOn(Obsolete)
  @RejectOn(RangeError)
  @ReleaseOn((error) => error.code === 'ECONNREFUSED')
  @ModifyOn(SyntaxError, { deliveryFailed: true })
  created(@Payload() order: Order, @Ctx() context: AmqpContext) {
    this.seen.push(`${order.id} ${context.getAttempt()}`);
    if (order.id === 'flaky' && context.getAttempt() === 1) throw new Error('Once');
    if (order.id === 'obsolete') throw new Obsolete('Gone');
    if (order.id === 'invalid') throw new RangeError('Invalid');
    if (order.id === 'missing') throw new OutOfStock(order);
    if (order.id === 'later' && context.getDeliveryCount() === 0) throw new MessageModified({ deliveryFailed: true });
  }

  @EventPattern<string>('imported')
  @AmqpConsumer({ batch: { size: 2, wait: 30_000 } })
  async imported(@Payload() orders: Order[], @Ctx() context: AmqpContext) {
    await context.getBatch()[orders.findIndex(({ id }) => id === 'bad')].reject(new Error('Bad'));
  }

  @EventPattern<string>('checked')
  @ManualSettlement({ within: 30_000 })
  checked(@Ctx() context: AmqpContext) {
    setImmediate(() => void context.accept());
  }

  @EventPattern('uploaded')
  @AmqpConsumer({ stream: true })
  async uploaded(@Payload() body: Readable) {
    this.seen.push(await text(body));
  }

  @EventPattern('paid')
  @AmqpTransactional()
  paid(@Payload() order: Order) {
    this.client.emit('ship', order);
  }

  @EventPattern('refunded')
  @AmqpTransactional(DEFERRED)
  refunded(@Payload() order: Order) {
    this.client.emit('ship', order);
  }

  @MessagePattern({ cmd: 'count' })
  count(@Payload() upTo: number): Observable<number> {
    if (upTo < 0) throw new RpcException('Negative');
    return range(1, upTo);
  }
}
