import type { AmqpClientProxy, ContractError } from 'nestjs-amqp10';
import { firstValueFrom, lastValueFrom, timeout } from 'rxjs';
import type { OrderDto } from './order.dto.js';
import { OrderCreated, OrderPaid, OrderPick, OrderTotal } from './orders.contracts.js';

const order: OrderDto = {
  id: 'order-1',
  lines: [
    { sku: 'tea', quantity: 2, cents: 450 },
    { sku: 'cup', quantity: 1, cents: 1200 },
  ],
};

/** Waits for the next message on a queue, accepts it, and returns its payload as text. */
async function next(client: AmqpClientProxy, queue: string): Promise<string> {
  const delivery = await firstValueFrom(client.observe({ queue }).pipe(timeout(20_000)));
  await delivery.accept();
  return JSON.stringify(delivery.data);
}

export async function runCaller(client: AmqpClientProxy): Promise<void> {
  console.log('A request');
  console.log(`  caller:  the total is ${await lastValueFrom(client.send(OrderTotal, order))} cents`);

  console.log('A streamed reply');
  await client.send(OrderPick, order).forEach((line) => console.log(`  caller:  pick ${line}`));

  console.log('An invalid event, which is not sent');
  await lastValueFrom(client.emit(OrderCreated, { ...order, lines: [] })).catch((error: ContractError) =>
    console.log(`  caller:  ${error.message}`),
  );

  console.log('An invalid request, from a caller without the contract');
  await lastValueFrom(client.send('orders.total', { id: '', lines: [] })).catch((error: { message: string[] }) =>
    console.log(`  caller:  refused: ${error.message.join(', ')}`),
  );

  console.log('An event that needs a retry');
  await lastValueFrom(client.emit(OrderCreated, order));
  console.log(`  caller:  orders.reserved has ${await next(client, 'orders.reserved')}`);

  console.log('An event that is dead-lettered');
  await lastValueFrom(client.emit(OrderCreated, { id: 'order-2', lines: [{ sku: 'unicorn', quantity: 1, cents: 1 }] }));
  console.log(`  caller:  orders.created.dlq has ${await next(client, 'orders.created.dlq')}`);

  console.log('A transactional handler');
  await lastValueFrom(client.emit(OrderPaid, order));
  console.log(`  caller:  orders.ship has ${await next(client, 'orders.ship')}`);
}
