// Runs the gateway of docs/recipes.md as it stands there, on the built package.
import 'reflect-metadata';
import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { expect, test } from '@jest/globals';
import { NestFactory } from '@nestjs/core';
import { AmqpModule } from 'nestjs-amqp10';
import { startBroker } from '../support/broker.js';
import { later } from '../support/cleanup.js';
import { moduleOf } from '../support/plain-nest.mjs';

const FOLDER = 'test/package/recipes/dist';
mkdirSync(FOLDER, { recursive: true });
writeFileSync(`${FOLDER}/gateway.ts`, /^```ts\n([^]*?)^```/m.exec(readFileSync('docs/recipes.md', 'utf8'))![1]);
const { GatewayController, QuotesController } = await import('./recipes/dist/gateway.js');
rmSync('test/package/recipes', { recursive: true });

async function startGateway(url: string, requestTimeout?: number) {
  const root = moduleOf({ imports: [AmqpModule.forRoot({ url, requestTimeout })], controllers: [GatewayController] });
  const gateway = await NestFactory.create(root, { logger: false });
  later(() => gateway.close());
  await gateway.listen(0, '127.0.0.1');
  return async (body: unknown) => {
    const request = { method: 'POST', headers: { 'content-type': 'application/json' }, body: JSON.stringify(body) };
    const response = await fetch(`${await gateway.getUrl()}/quotes`, request);
    return [response.status, await response.json()];
  };
}

async function startBoth() {
  const { url } = await startBroker();
  const root = moduleOf({ imports: [AmqpModule.forRoot({ url })], controllers: [QuotesController] });
  const service = await NestFactory.createMicroservice(root, { ...AmqpModule.microservice(), logger: false });
  later(() => service.close());
  await service.listen();
  return startGateway(url);
}

test("the gateway passes on the handler's answer", async () => {
  const post = await startBoth();
  expect(await post({ quantity: 2 })).toEqual([201, { total: 10 }]);
});

test("the gateway turns the handler's validation error into a 400", async () => {
  const post = await startBoth();
  expect(await post({ quantity: -1 })).toMatchObject([400, { message: ['quantity must be a positive number'] }]);
});

test('the gateway answers 504 when no service does', async () => {
  const post = await startGateway((await startBroker()).url, 50);
  expect(await post({ quantity: 2 })).toMatchObject([504, {}]);
});
