import { cpSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { afterAll, expect, test } from '@jest/globals';
import { run } from '../support/outside-app.mjs';

const FOLDER = 'test/package/types/dist';
afterAll(() => rmSync('test/package/types', { recursive: true, force: true }));

test('the compiler takes what fits a contract, and refuses what does not', async () => {
  mkdirSync(FOLDER, { recursive: true });
  cpSync('test/package/contract-types.ts.txt', `${FOLDER}/contract-types.ts`);
  const compilerOptions = { noEmit: true, rootDir: '.', declaration: false };
  const config = { extends: '../../../../tsconfig.json', compilerOptions, include: ['*.ts'], exclude: [] };
  writeFileSync(`${FOLDER}/tsconfig.json`, JSON.stringify(config));
  expect(await run('.', 'npx', 'tsc', '-p', FOLDER)).toBe('');
}, 120_000);
