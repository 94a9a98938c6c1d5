// Node lets CommonJS require Nest 12, which is ESM only, and Jest does not. This hands the CommonJS build those modules.
import { readFileSync } from 'node:fs';
import { jest } from '@jest/globals';

for (const [, name] of readFileSync('dist/cjs/layers/nest.js', 'utf8').matchAll(/require\('(@nestjs\/[^']+)'\)/g)) {
  const module = await import(name);
  jest.doMock(name, () => module);
}
