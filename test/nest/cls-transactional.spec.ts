import { expect, test } from '@jest/globals';
import { dataOf, json, put, startBroker, takeAll } from '../support/broker.js';
import { run } from '../support/outside-app.mjs';

test("a service of @nestjs-cls/transactional commits and rolls back with the handler's transaction", async () => {
  const { url } = await startBroker();
  await put(url, 'in', ...['good', 'good', 'bad'].map((name) => json(name, { messageId: name })));
  const booked = JSON.parse(await run('.', process.execPath, 'test/support/cls-app.mjs', url));
  expect(booked).toEqual(['good', 'outside a handler']);
  expect((await takeAll(url, 'out')).map(dataOf)).toEqual(booked);
}, 120_000);
