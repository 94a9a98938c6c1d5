// Messages as wire format 1 leaves them in a queue. Every later release must read these bytes: never change them.
import { expect, test } from '@jest/globals';
import { onEvent, startApp } from '../support/app.js';
import { open, startBroker } from '../support/broker.js';
import { Log } from '../support/events.js';

test.each([
  [
    'an event',
    '005370c0020141005373c02307a1026d314040a1066f72646572734040a3106170706c69636174696f6e2f6a736f6e005375a0167b226964223a312c226e616d65223a225a6fc3ab227d',
    { id: 1, name: 'Zoë' },
    1,
  ],
  [
    'a Buffer',
    '005370c0020141005373c02b07a1026d324040a1066f72646572734040a3186170706c69636174696f6e2f6f637465742d73747265616d005375a00200ff',
    Buffer.from([0, 255]),
    1,
  ],
  [
    "a serializer's packet",
    '005370c0020141005373c03507a1026d334040a1066f72646572734040a3226170706c69636174696f6e2f766e642e6e6573746a732e7061636b65742b6a736f6e005375a0247b227061747465726e223a226f7264657273222c2264617461223a7b226964223a337d7d',
    { id: 3 },
    1,
  ],
  [
    'a retry that waited in the broker',
    '005370c0020141005373c02307a1026d344040a1066f72646572734040a3106170706c69636174696f6e2f6a736f6e005374c11302a10e72657472792d617474656d7074735402005375a0087b226964223a347d',
    { id: 4 },
    3,
  ],
])('%s is read whole', async (_, hex, data, attempt) => {
  const [{ url }, seen] = [await startBroker(), new Log()];
  await startApp(url, [onEvent('orders', (payload, context) => seen.add([payload, context.getAttempt()]))]);
  await (await (await open(url)).openSender('orders')).sendEncoded(Buffer.from(hex, 'hex'));
  expect(await seen.count(1)).toEqual([[data, attempt]]);
});
