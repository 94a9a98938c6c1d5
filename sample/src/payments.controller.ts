import type { Transaction } from '@electric-sql/pglite';
import { Controller } from '@nestjs/common';
import { Ctx, EventPattern, Payload } from '@nestjs/microservices';
import { AmqpClientProxy, AmqpConsumer, AmqpContext, AmqpTransactional, InjectAmqpClient } from 'nestjs-amqp10';

export interface Payment {
  orderId: string;
  cents: number;
}

@Controller()
export class PaymentsController {
  constructor(@InjectAmqpClient() private readonly client: AmqpClientProxy) {}

  @EventPattern<string>('payments.received')
  @AmqpTransactional({ mode: 'database' })
  @AmqpConsumer<Payment>({ orderBy: ({ orderId }) => orderId })
  async received(@Payload() { orderId, cents }: Payment, @Ctx() context: AmqpContext): Promise<void> {
    const tx = context.getTransaction<Transaction>();
    await tx.query('INSERT INTO ledger VALUES ($1, $2)', [orderId, cents]);
    const { rows } = await tx.query('SELECT count(*) AS bookings, sum(cents) AS cents FROM ledger');
    console.log(`  service: booked ${cents} cents for ${orderId}`);
    this.client.emit('payments.booked', rows[0]);
  }
}
