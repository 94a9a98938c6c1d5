import { AmqpRecordBuilder, type AmqpClientProxy } from 'nestjs-amqp10';
import { concatMap, lastValueFrom, take, timeout } from 'rxjs';
import type { Payment } from './payments.controller.js';

export async function payTwice(client: AmqpClientProxy): Promise<void> {
  console.log('A payment of 2000 cents that arrives twice, and then one of 100');
  const pay = (messageId: string, cents: number): Promise<void> => {
    const record = new AmqpRecordBuilder<Payment>({ orderId: 'order-1', cents }).setOptions({ messageId });
    return lastValueFrom(client.emit('payments.received', record.build()));
  };
  await pay('payment-1', 2000);
  await pay('payment-1', 2000);
  await pay('payment-2', 100);
  const totals = client.observe({ queue: 'payments.booked' }).pipe(
    timeout(20_000),
    concatMap((delivery) => delivery.accept().then(() => delivery.data)),
    take(2),
  );
  console.log(`  caller:  the ledger has ${JSON.stringify(await lastValueFrom(totals))}`);
}
