import { expect, test } from '@jest/globals';
import { AmqpConsumer } from '../../../lib/index.js';
import { onEvent, startApp } from '../../support/app.js';
import { startBroker } from '../../support/broker.js';

const handlersWith = (...options) => options.map((each) => onEvent('p', () => {}, AmqpConsumer(each)));

test('handlers agree on options whose properties are in another order', async () => {
  const broker = await startBroker();
  const handlers = handlersWith(
    { rateLimit: { count: 5, per: 100 }, breaker: { failures: 2, wait: 10 } },
    { rateLimit: { per: 100, count: 5 }, breaker: { wait: 10, failures: 2 } },
  );
  await startApp(broker.url, handlers);
  expect(await broker.deliver('p', 1)).toBe('accepted');
});

test('handlers disagree on a function within an option', async () => {
  const handlers = handlersWith({ breaker: { when: () => true } }, { breaker: { when: () => false } });
  await expect(startApp((await startBroker()).url, handlers)).rejects.toThrow('disagree on breaker');
});
