import { expect, test } from '@jest/globals';
import { buffer } from 'node:stream/consumers';
import { AmqpConsumer, MessageRejected } from '../../lib/index.js';
import { onEvent, startApp } from '../support/app.js';
import { brokerUrl, put, take, unique } from '../support/broker.js';

test.each([
  ['has read its body', (body) => buffer(body)],
  ['has not touched its body', async () => {}],
])('a streamed message whose handler %s goes where deadLetter says', async (_, read) => {
  const [url, pattern, queue] = [await brokerUrl(), unique(), unique()];
  const handle = (body) => read(body).then(() => Promise.reject(new MessageRejected('no')));
  await startApp(url, [onEvent(pattern, handle, AmqpConsumer({ stream: true }))], { deadLetter: { queue } });
  await put(url, pattern, { messageId: 'm', body: Buffer.from('whole') });
  expect(await take(url, queue)).toMatchObject([
    { body: Buffer.from('whole'), applicationProperties: { 'dead-letter-description': 'no' } },
  ]);
});
