import { expect, test } from '@jest/globals';
import { passMixedBodies } from '../support/bodies.js';
import { brokerUrl, open } from '../support/broker.js';

test('bodies of mixed sizes arrive byte for byte, and stay so while later ones pass', async () => {
  const { sent, received } = await passMixedBodies(await open(await brokerUrl()));
  expect(received).toEqual(sent);
});
