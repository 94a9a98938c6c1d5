import { readFileSync } from 'node:fs';
import { expect, test } from '@jest/globals';
import { describeApi, REPORT_PATH } from '../tools/api-report.mjs';

const { report, undocumented } = describeApi();

test('the public API is the one in the report; if a change is meant, run npm run api', () => {
  expect(report).toBe(readFileSync(REPORT_PATH, 'utf8'));
});

test('every public name has a doc comment', () => {
  expect(undocumented).toEqual([]);
});
