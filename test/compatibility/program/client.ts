import { deepStrictEqual as same, ok, rejects } from 'node:assert';
import { Readable } from 'node:stream';
import {
  amqp,
  ConfigurationError,
  connect,
  Dialect,
  MessageAlreadySettledError,
  TimeoutError,
  Uuid,
  type ConnectionState,
  type DescribedType,
  type DialectContext,
  type DialectFeatures,
  type LinkPlan,
  type Message,
  type Outcome,
  type QueueAddress,
  type SourcePlan,
} from 'nestjs-amqp10/client';
import { EmbeddedBroker, FaultProxy } from 'nestjs-amqp10/testing';

class Money {
  constructor(readonly cents: number) {}
}
const MONEY: DescribedType<Money> = {
  descriptors: ['shop:money'],
  type: Money,
  encode: ({ cents }) => cents,
  decode: (cents) => new Money(cents as number),
};

class TenantDialect extends Dialect {
  override readonly name = 'tenant';
  override readonly features: DialectFeatures = {
    transactions: true,
    anonymousRelay: true,
    selectors: false,
    scheduling: false,
    drain: true,
    settleModeSecond: false,
    batches: false,
    undeliverableHere: true,
    releasesIfMissing: false,
    creditTolerance: 0,
  };

  constructor(
    context: DialectContext,
    private readonly tenant: string,
  ) {
    super(context);
  }

  override checkMessage(message: Message): void {
    if (message.applicationProperties?.forbidden) throw new ConfigurationError('Forbidden');
  }

  override translateOutcome(outcome: Outcome): Outcome {
    return outcome;
  }

  protected override queueSource({ queue }: QueueAddress): SourcePlan {
    return { fields: this.sourceFields({ address: `${this.tenant}.${queue}` }), keepsRejected: 'all' };
  }

  protected override async queueTarget({ queue }: QueueAddress): Promise<LinkPlan> {
    return super.queueTarget({ queue: `${this.tenant}.${queue}` });
  }
}

export async function useClient() {
  const broker = await EmbeddedBroker.start();
  const proxy = await FaultProxy.start({ url: broker.url });
  const states: ConnectionState[] = [];
  const connection = await connect({
    url: proxy.url,
    dialect: (context) => new TenantDialect(context, 'eu'),
    describedTypes: [MONEY],
    onError: () => {},
    onStateChange: (state) => states.push(state),
  });
  const sender = await connection.openSender({ queue: 'orders' }, { settleMode: 'unsettled' });
  await rejects(sender.send({ applicationProperties: { forbidden: true } }), ConfigurationError);
  proxy.cut();
  const messageId = new Uuid('6f1c2a34-0000-4000-8000-000000000001');
  await sender.send({ messageId, applicationProperties: { size: amqp.ushort(3) }, body: new Money(250) });
  ok(states.includes('reconnecting'));
  same([connection.dialect, broker.counts('eu.orders')?.ready], ['tenant', 1]);

  const receiver = await connection.openReceiver({ queue: 'orders' }, { prefetch: 10 });
  const delivery = (await receiver.receive({ timeout: 30_000 }))!;
  const { body, applicationProperties } = delivery.message;
  same([body, String(delivery.message.messageId), applicationProperties?.size], [new Money(250), String(messageId), 3]);
  await connection.transaction(async (transaction) => {
    await sender.send({ body: 'booked' }, { transaction });
    await delivery.accept({ transaction });
  });
  await rejects(async () => delivery.release(), MessageAlreadySettledError);
  const dropped = await connection.beginTransaction();
  await sender.send({ body: 'dropped' }, { transaction: dropped });
  await dropped.rollback();
  same(dropped.state, 'rolled-back');
  await sender.sendStream({ subject: 'file' }, Readable.from(['a', 'b']));

  const bodies: string[] = [];
  for await (const next of receiver) {
    await next.accept();
    if (bodies.push(String(next.message.body)) === 2) break;
  }
  same(bodies, ['booked', 'ab']);
  const idle = await connection.openReceiver({ dynamic: true });
  same(await idle.receive({ timeout: 1 }).catch((error) => ok(error instanceof TimeoutError)), undefined);
  await connection.close();
  same(await connection.closed, undefined);
  await proxy.stop();
  await broker.stop();
}
