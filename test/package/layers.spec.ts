import { resolve } from 'node:path';
import { expect, test } from '@jest/globals';
import { Linter } from 'eslint';
import tseslint from 'typescript-eslint';
import { importsPointDown } from '../../eslint.layers.js';

function problemsOf(file: string, code: string) {
  const config = {
    files: ['**/*.ts'],
    languageOptions: { parser: tseslint.parser },
    plugins: { layers: { rules: { down: importsPointDown } } },
    rules: { 'layers/down': 'error' },
  };
  return new Linter().verify(code, config as any, resolve('lib', file)).map(({ message }) => message);
}

test.each([
  ['a type from a higher folder', 'client/links/a.ts', "import type { S } from '../sending/sender.js'", 'may not'],
  ['a type that is imported inline', 'client/links/a.ts', "type S = import('../sending/sender.js').S", 'may not'],
  ['a folder on the same level', 'client/sending/a.ts', "export * from '../receiving/delivery.js'", 'may not'],
  ['the top of the client from a folder', 'client/dialects/a.ts', "import '../connection.js'", 'may not'],
  ['a folder that is not in the order', 'client/new/a.ts', "import '../errors.js'", 'has no place'],
  ['the inside of the client from Nest', 'nest/a.ts', "import '../client/sending/sender.js'", 'client/internal.ts'],
  ['the engine from Nest', 'nest/a.ts', "import '../engine/engine.js'", 'may not'],
])('the lint run refuses %s', (_, file, code, problem) => {
  expect(problemsOf(file, code)).toEqual([expect.stringContaining(problem)]);
});

test('the lint run allows an import that points down', () => {
  expect(problemsOf('client/sending/a.ts', "import '../links/link.js'")).toEqual([]);
});
