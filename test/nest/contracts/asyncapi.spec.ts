import { Parser } from '@asyncapi/parser';
import { expect, test } from '@jest/globals';
import { Controller } from '@nestjs/common';
import { EventPattern, Payload } from '@nestjs/microservices';
import { toJsonSchema } from '@valibot/to-json-schema';
import { IsString } from 'class-validator';
import * as v from 'valibot';
import { z } from 'zod';
import { defineEvent, defineRequest } from '../../../lib/index.js';
import { createAsyncApiDocument } from '../../../lib/nest/asyncapi/index.js';
import { createApp, onContract } from '../../support/app.js';

class OrderDto {
  @IsString() id!: string;
}
const Shipped = defineEvent('shipped', v.object({ parcel: v.string() }));

const List = defineRequest('list', z.object({ limit: z.number().max(9) }), [OrderDto]);
const Total = defineRequest('total', OrderDto, Number);
const Tree: z.ZodType = z.object({ children: z.array(z.lazy(() => Tree)) });
const Planted = defineEvent('planted', Tree);

@Controller()
class Lines {
  @EventPattern('line')
  added(@Payload({ schema: z.object({ sku: z.string() }) }) line: unknown) {
    return line;
  }
}

async function describeApp(options: object = { toJsonSchema }) {
  const { app, lines } = await createApp('amqp://127.0.0.1:1', [onContract(List, async () => []), Lines]);
  const info = { title: 'Orders', version: '1', sends: [Shipped, Total, Planted], ...options };
  const document = createAsyncApiDocument(app, info);
  const follow = ({ $ref }) =>
    $ref
      .split('/')
      .slice(1)
      .reduce((part, key) => part[key], document);
  const payloadOf = (part) => follow(part.messages[0]).payload;
  return { document, lines, follow, payloadOf, operations: document.operations as any };
}

test("AsyncAPI's own parser finds no fault", async () => {
  const { document, diagnostics } = await new Parser().parse(JSON.stringify((await describeApp()).document));
  expect([diagnostics.filter(({ severity }) => severity === 0), document!.operations().length]).toEqual([[], 5]);
}, 60_000);

test("a handler's contract gives its payload and its reply", async () => {
  const { operations, payloadOf, follow } = await describeApp();
  const operation = operations['TestController.handle'];
  expect(payloadOf(operation)).toMatchObject({ properties: { limit: { maximum: 9 } } });
  expect(follow(payloadOf(operation.reply).items)).toMatchObject({ required: ['id'] });
});

test('what the application sends is described', async () => {
  const { operations, payloadOf } = await describeApp();
  expect([operations['send.shipped'].action, payloadOf(operations['send.shipped']).required]).toEqual([
    'send',
    ['parcel'],
  ]);
  expect(payloadOf(operations['send.total'].reply)).toEqual({ type: 'number' });
});

test('the schema of @Payload is used', async () => {
  const { operations, payloadOf } = await describeApp();
  expect(payloadOf(operations['Lines.added'])).toMatchObject({ required: ['sku'] });
});

test('a schema that refers to itself still does so in the document', async () => {
  const { operations, payloadOf, follow } = await describeApp();
  const tree = follow(payloadOf(operations['send.planted']));
  expect(follow(tree.properties.children.items.allOf[0])).toBe(tree);
});

test('a schema without a converter is left open, with a warning that names the option', async () => {
  const { operations, payloadOf, lines } = await describeApp({});
  expect([payloadOf(operations['send.shipped']), lines.items.at(-1)]).toEqual([
    {},
    expect.stringContaining('toJsonSchema'),
  ]);
});

test('a pattern may be named as a member of every object', async () => {
  const { app } = await createApp('amqp://127.0.0.1', [onContract(defineEvent('constructor', Number), () => {})]);
  const { channels } = createAsyncApiDocument(app, { title: 't', version: '1' });
  expect(Object.values(channels)).toMatchObject([{ address: 'constructor' }]);
});
