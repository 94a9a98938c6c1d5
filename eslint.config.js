import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import tseslint from 'typescript-eslint';
import { importsPointDown } from './eslint.layers.js';

const FRAMEWORK = ['@nestjs/*', 'rxjs', 'rxjs/*'];
const IO = ['node:net', 'node:tls', 'node:timers', 'node:timers/*', 'node:stream', 'node:fs'];

const TIMERS = ['Timeout', 'Interval', 'Immediate'].flatMap((name) => [`set${name}`, `clear${name}`]);
const USE_THE_CLOCK = "An application's fake timers replace this: use lib/timing/clock.ts.";
const FAKEABLE_GLOBALS = [...TIMERS, 'queueMicrotask', 'performance'].map((name) => ({ name, message: USE_THE_CLOCK }));

/** The packages that each layer of lib/ must not import. eslint.layers.js has the order of the layers themselves. */
const FORBIDDEN_IMPORTS = {
  '{codec,frames,engine}': [...FRAMEWORK, ...IO],
  '{timing,client,payload,database,testing,cli}': FRAMEWORK,
};

export default defineConfig(
  { ignores: ['**/dist'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ['lib/**/*.ts', 'sample/**/*.ts'],
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-unused-vars': ['error', { ignoreRestSiblings: true, argsIgnorePattern: '^_' }],
    },
  },
  {
    files: ['test/**/*.ts'],
    extends: [tseslint.configs.recommended],
    rules: {
      '@typescript-eslint/no-explicit-any': 'off',
      '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_' }],
    },
  },
  {
    files: ['lib/**/*.ts'],
    plugins: { layers: { rules: { 'imports-point-down': importsPointDown } } },
    rules: { 'layers/imports-point-down': 'error' },
  },
  ...Object.entries(FORBIDDEN_IMPORTS).map(([layer, group]) => ({
    files: [`lib/${layer}/**/*.ts`],
    rules: {
      'no-restricted-imports': [
        'error',
        { patterns: [{ group, message: `lib/${layer} may not import this: see docs/architecture.md.` }] },
      ],
    },
  })),
  {
    files: ['lib/**/*.ts'],
    ignores: ['lib/timing/clock.ts'],
    rules: {
      'no-restricted-globals': ['error', ...FAKEABLE_GLOBALS],
      'no-restricted-properties': ['error', { object: 'process', property: 'nextTick', message: USE_THE_CLOCK }],
      'no-restricted-syntax': [
        'error',
        { selector: 'ImportDeclaration[source.value=/^(node:)?timers/]', message: USE_THE_CLOCK },
      ],
    },
  },
  {
    files: ['lib/{codec,frames}/**/*.ts'],
    // Comparing a byte that was read with a format code is what these layers do.
    rules: { '@typescript-eslint/no-unsafe-enum-comparison': 'off' },
  },
  {
    files: ['lib/{codec,frames,engine}/**/*.ts'],
    rules: { 'no-restricted-globals': ['error', 'Promise', ...FAKEABLE_GLOBALS] },
  },
);
