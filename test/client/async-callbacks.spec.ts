// Functions of the application that have to answer at once, and are async.
import { Readable } from 'node:stream';
import { expect, jest, test } from '@jest/globals';
import { ConfigurationError } from '../../lib/client/index.js';
import { json, open, startBroker } from '../support/broker.js';
import { later } from '../support/cleanup.js';
import { failureOf } from '../support/events.js';

const failing = (): any => Promise.reject(new Error('late'));

test('a rule of the error policy leaves the decision to the default', async () => {
  const warn = jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
  later(() => warn.mockRestore());
  const broker = await startBroker();
  const connection = await open(broker.url, { errorPolicy: { delay: 1, onConnectionError: failing } });
  const sender = await connection.openSender('q');
  broker.disconnectAll();
  await sender.send(json(1));
  expect(warn).toHaveBeenCalledTimes(1);
});

test('a footer function fails the send, which would otherwise have no footer', async () => {
  const sender = await (await open((await startBroker()).url)).openSender('q');
  const sent = sender.sendStream({}, Readable.from(['x']), { footer: failing });
  expect(await failureOf(sent)).toBeInstanceOf(ConfigurationError);
});

test.each([{ dialect: failing }, { sasl: [failing] }])('a function in %p fails the connect', async (options) => {
  expect(await failureOf(open((await startBroker()).url, options))).toBeInstanceOf(ConfigurationError);
});
