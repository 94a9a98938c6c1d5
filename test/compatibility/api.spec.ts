import { expect, jest, test } from '@jest/globals';
import { describeApi } from '../tools/api-report.mjs';
import { findBreaks } from './api-breaks.mjs';
import { releasedFile } from './release.mjs';

jest.setTimeout(120_000);
const released: string = await releasedFile('test/package/api-report.txt');

test('every released export and member is still there, and assignable', () => {
  // A union may grow. This one is written out in its field, so its new value shows when the field is read.
  expect(findBreaks(released, describeApi().report)).toEqual({
    'TransactionOptions.mode': expect.stringContaining(`Type '"database"' is not assignable`),
  });
});

test('the comparison finds each kind of break', () => {
  const changes = {
    'nestjs-amqp10 Retry': ['  Retry\n', ''],
    'AmqpContext.getAttempt': ['    getAttempt(): number;\n', ''],
    'AmqpServer.pause': ['pause(pattern: string | object)', 'pause(pattern: string)'],
    'AmqpServer.health': ['    health()', '    protected health()'],
    'Dialect.rawSource': ['rawSource(address: string)', 'rawSource(address: string, extra: number)'],
    'RetryOptions.factor': ['    factor?: number;\n', ''],
    ObserveOptions: ['interface ObserveOptions {', 'interface ObserveOptions { name: string;'],
    AmqpStatus: ["type AmqpStatus = 'connected' | ", 'type AmqpStatus = '],
    saslPlain: ['saslPlain(username: string', 'saslPlain(username: Buffer'],
  };
  const broken = Object.values(changes).reduce((report, [from, to]) => report.replace(from, to), released);
  expect(Object.keys(findBreaks(released, broken)).sort()).toEqual(Object.keys(changes).sort());
});
