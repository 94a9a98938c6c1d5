import { describe, expect, test } from '@jest/globals';
import { EventPattern } from '@nestjs/microservices';
import { Type } from 'class-transformer';
import { IsPositive, IsString, ValidateNested } from 'class-validator';
import { concat, of, throwError } from 'rxjs';
import * as v from 'valibot';
import { z } from 'zod';
import {
  AmqpConsumer,
  AmqpRecord,
  ConfigurationError,
  ContractError,
  defineEvent,
  defineRequest,
  Handle,
  HandlerTimeoutError,
} from '../../../lib/index.js';
import { all, done, onContract, onEvent, onRequest, startApp, startClient } from '../../support/app.js';
import { json, put, startBroker, take } from '../../support/broker.js';
import { deferred, failureOf, Log, turn } from '../../support/events.js';

class LineDto {
  @IsPositive() quantity!: number;
}
class OrderDto {
  @IsString() id!: string;
  @ValidateNested({ each: true }) @Type(() => LineDto) lines!: LineDto[];
}
const ORDER = { id: 'a', lines: [{ quantity: 2 }] };
const INVALID = { id: 'a', lines: [{ quantity: -1 }] };
const zodOrder = z.object({ id: z.string(), lines: z.array(z.object({ quantity: z.number().positive() })) });
const valibotOrder = v.object({
  id: v.string(),
  lines: v.array(v.object({ quantity: v.pipe(v.number(), v.minValue(1)) })),
});

describe.each([
  ['class-validator', OrderDto],
  ['zod', zodOrder],
  ['zod, asynchronous', zodOrder.refine(async () => true)],
  ['valibot', valibotOrder],
])('with %s', (_, schema: any) => {
  const Created = defineEvent('created', schema);
  const Echo = defineRequest('echo', schema, schema);
  const PROBLEM = [expect.stringMatching(/^lines\.0\.quantity: \w/)];

  test('a request and its reply pass', async () => {
    const { client } = await startApp((await startBroker()).url, [onContract(Echo, (order) => order)]);
    expect(await done(client.send(Echo, ORDER))).toEqual(ORDER);
  });

  test('an invalid event fails its emit, and is not sent', async () => {
    const broker = await startBroker();
    const client = startClient(broker.url);
    const error = await failureOf(done(client.emit(Created, INVALID)));
    await done(client.emit(Created, ORDER));
    expect(error).toBeInstanceOf(ContractError);
    expect([error.stage, error.problems]).toEqual(['send', PROBLEM]);
    expect(broker.messages('created').map(({ data }) => data)).toEqual([ORDER]);
  });

  test('an invalid request fails its send, and is not sent', async () => {
    const broker = await startBroker();
    const { client } = await startApp(broker.url, [onRequest('echo', (order) => order)]);
    expect(await failureOf(done(client.send(Echo, INVALID)))).toMatchObject({ stage: 'send', problems: PROBLEM });
    await done(client.send(Echo, ORDER));
    expect(broker.messages('echo')).toHaveLength(1);
  });

  test.each([[INVALID], [[ORDER]], ['text'], [null], [Buffer.from('{}')]])(
    'the event %j is dead-lettered unrun, at its first attempt',
    async (payload) => {
      const [broker, seen] = [await startBroker(), new Log()];
      const { errors } = await startApp(broker.url, [onContract(Created, seen.add)]);
      expect([await broker.deliver('created', payload), seen.items]).toEqual(['dead-lettered', []]);
      expect(await errors.count(1)).toMatchObject([{ action: 'dead-letter', attempt: 1, error: { stage: 'arrival' } }]);
    },
  );

  test('an invalid request from a plain pattern is answered with its details', async () => {
    const { client } = await startApp((await startBroker()).url, [onContract(Echo, (order) => order)]);
    expect(await failureOf(done(client.send('echo', INVALID)))).toMatchObject({ statusCode: 400, message: PROBLEM });
  });

  test('an invalid reply fails the send', async () => {
    const { client } = await startApp((await startBroker()).url, [onRequest('echo', () => INVALID)]);
    expect(await failureOf(done(client.send(Echo, ORDER)))).toMatchObject({ stage: 'reply', problems: PROBLEM });
  });

  test('the message is that of a plain pattern', async () => {
    const broker = await startBroker();
    const [client, record] = [startClient(broker.url), new AmqpRecord(ORDER, { messageId: 'one' })];
    await Promise.all([done(client.emit(Created, record)), done(client.emit('created', record))]);
    const [typed, plain] = broker.messages('created');
    expect(typed.message).toEqual(plain.message);
  });
});

const Created = defineEvent('created', OrderDto);

test('a dead letter says what was wrong', async () => {
  const { url } = await startBroker();
  await startApp(url, [onContract(Created, () => {})], { deadLetter: 'dead' });
  await put(url, 'created', json(INVALID));
  expect((await take(url, 'dead'))[0].applicationProperties).toMatchObject({
    'dead-letter-reason': 'amqp:invalid-field',
    'dead-letter-description': 'Validation failed: lines.0.quantity: must be a positive number',
  });
});

test('a handler and a caller get instances of their DTOs', async () => {
  const List = defineRequest({ cmd: 'list' }, OrderDto, [LineDto]);
  const handler = onContract(List, (order) => (order instanceof OrderDto ? order.lines : []));
  const { client } = await startApp((await startBroker()).url, [handler]);
  expect(await done(client.send(List, ORDER))).toEqual([expect.any(LineDto)]);
});

test('a transform is applied once, on arrival', async () => {
  const doubled = z.number().transform((n) => n * 2);
  const Double = defineRequest('double', doubled, doubled);
  const { client } = await startApp((await startBroker()).url, [onContract(Double, (n) => n + 1)]);
  expect(await done(client.send(Double, 5))).toBe(22);
});

test('a payload that JSON would change fails at its sender', async () => {
  const client = startClient((await startBroker()).url);
  const error = await failureOf(done(client.emit(defineEvent('at', z.date()), new Date())));
  expect(error.message).toContain('expected date, received string');
});

test('a string that arrives as bytes is checked as bytes at its sender', async () => {
  const [Bytes, seen] = [defineEvent('yaml', z.instanceof(Buffer)), new Log()];
  const { client } = await startApp((await startBroker()).url, [onContract(Bytes, (data) => seen.add(data))]);
  const yaml = new AmqpRecord('a: 1', { contentType: 'application/yaml' });
  const error = await failureOf(done(client.emit(defineEvent('yaml', z.string()), yaml)));
  expect(error).toMatchObject({ stage: 'send', message: expect.stringContaining('expected string') });
  await done(client.emit(Bytes, yaml));
  expect(await seen.count(1)).toEqual([Buffer.from('a: 1')]);
});

test('a text that valibot quotes is kept out of the error', async () => {
  const client = startClient((await startBroker()).url);
  const error = await failureOf(done(client.emit(defineEvent('p', v.pipe(v.string(), v.uuid())), 'hunter2')));
  expect(error.problems).toEqual(['Invalid UUID: Received a string']);
});

test('checked replies keep their order, and come before the error that ends them', async () => {
  const slowFirst = z.number().refine(async (n) => (n === 1 && (await ended.promise), true));
  const [Count, ended, seen] = [defineRequest('count', z.null(), slowFirst), deferred(), new Log()];
  const broker = await startBroker();
  const { client, server } = await startApp(broker.url, [
    onContract(Count, () =>
      concat(
        of(1, 2),
        throwError(() => 'no'),
      ),
    ),
  ]);
  const replies = client.send(Count, null).forEach(seen.add);
  await all(client.send('count', null)).catch(ended.resolve);
  await failureOf(replies);
  expect([seen.items, server.stats().count.failed]).toEqual([[1, 2], 2]);
});

test('one invalid message of a batch takes no others with it', async () => {
  const [broker, seen] = [await startBroker(), new Log()];
  const fates = [ORDER, INVALID, ORDER].map((order) => broker.deliver('created', order));
  await startApp(broker.url, [onContract(Created, seen.add, { batch: { size: 3 } })]);
  expect(await Promise.all(fates)).toEqual(['accepted', 'dead-lettered', 'accepted']);
  expect(seen.items.flat()).toEqual([expect.any(OrderDto), expect.any(OrderDto)]);
});

test('each handler of an event gets the output of its own contract', async () => {
  const [broker, seen] = [await startBroker(), new Log()];
  const IdOnly = defineEvent('created', z.object({ id: z.string() }));
  await startApp(broker.url, [onContract(IdOnly, seen.add), onEvent('created', seen.add)]);
  await broker.deliver('created', ORDER);
  expect(seen.items).toEqual(expect.arrayContaining([{ id: 'a' }, ORDER]));
});

test('a schema that throws fails the attempt, which is made again', async () => {
  let calls = 0;
  const flaky = z.number().refine(async () => ++calls > 1 || Promise.reject(new Error('The lookup failed')));
  const broker = await startBroker();
  const { errors } = await startApp(broker.url, [onContract(defineEvent('p', flaky), () => {})]);
  expect([await broker.deliver('p', 1), errors.items[0].action]).toEqual(['accepted', 'retry']);
});

test('a handler does not start after its timeout has passed in the schema', async () => {
  const [broker, seen, lookup] = [await startBroker(), new Log(), deferred<boolean>()];
  const Slow = defineEvent(
    'p',
    z.number().refine(() => lookup.promise),
  );
  const { errors } = await startApp(broker.url, [onContract(Slow, seen.add, {}, AmqpConsumer({ timeout: 5 }))], {
    retry: { attempts: 1 },
  });
  await broker.deliver('p', 1);
  lookup.resolve(true);
  await turn();
  expect([seen.items, (await errors.count(1))[0].error]).toEqual([[], expect.any(HandlerTimeoutError)]);
});

test("a handler's own invalid emit is not blamed on its caller", async () => {
  const { client } = await startApp((await startBroker()).url, [
    onRequest('p', () => done(client.emit(Created, INVALID))),
  ]);
  expect(await failureOf(done(client.send('p', 1)))).toEqual({ status: 'error', message: 'Internal server error' });
});

test('a contract of the other kind names the method to use', async () => {
  const client = startClient((await startBroker()).url);
  expect((await failureOf(done(client.send(Created, ORDER)))).message).toContain('use client.emit()');
  expect((await failureOf(done(client.emit(defineRequest('p', Number), 1)))).message).toContain('use client.send()');
});

test.each([
  ['an undefined schema', () => defineEvent('p', undefined as any)],
  ['an undefined reply', () => defineRequest('p', Number, undefined as any)],
  ['an empty pattern', () => defineEvent('', Number)],
  ['a pattern in place of a contract', () => Handle('p' as any)],
])('%s is refused where it is written', (_, define) => {
  expect(define).toThrow(ConfigurationError);
});

test.each([
  ['takes @Handle', () => onEvent('p', () => {}, EventPattern(Created))],
  ['give batch to @Handle', () => onContract(Created, () => {}, {}, AmqpConsumer({ batch: { size: 2 } }))],
  ['cannot check a body that is streamed', () => onContract(Created, () => {}, {}, AmqpConsumer({ stream: true }))],
])('a handler that cannot be checked stops the start: %s', async (advice, handler) => {
  await expect(startApp((await startBroker()).url, [handler()])).rejects.toThrow(advice);
});
