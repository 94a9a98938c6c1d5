import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import tseslint from 'typescript-eslint';

const FRAMEWORK = ['@nestjs/*', 'rxjs', 'rxjs/*'];
const IO = ['node:net', 'node:tls', 'node:timers', 'node:timers/*', 'node:stream', 'node:fs'];
const layers = (...names) => names.map((name) => `**/${name}/*`);

/** What each layer of lib/ must not import. */
const FORBIDDEN_IMPORTS = {
  codec: [...layers('frames', 'engine', 'client', 'nest', 'testing'), ...FRAMEWORK, ...IO],
  frames: [...layers('engine', 'client', 'nest', 'testing'), ...FRAMEWORK, ...IO],
  engine: [...layers('client', 'nest', 'testing'), ...FRAMEWORK, ...IO],
  client: [...layers('nest', 'testing'), ...FRAMEWORK],
  nest: layers('frames', 'engine', 'testing'),
  testing: [...layers('nest'), ...FRAMEWORK],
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
    rules: { '@typescript-eslint/no-explicit-any': 'off' },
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
    files: ['lib/{codec,frames}/**/*.ts'],
    // Comparing a byte that was read with a format code is what these layers do.
    rules: { '@typescript-eslint/no-unsafe-enum-comparison': 'off' },
  },
  {
    files: ['lib/{codec,frames,engine}/**/*.ts'],
    rules: { 'no-restricted-globals': ['error', 'Promise', 'setTimeout', 'setInterval', 'setImmediate'] },
  },
);
