// Builds lib/ as ESM and as CommonJS, unless dist/ was built from the same sources.
import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { cpSync, existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { promisify } from 'node:util';
import { bundle } from './build.bundle.js';

const STAMP = 'node_modules/.nestjs-amqp10-build';
const MODULES = 'dist/modules';
const SETTINGS = ['package.json', 'tsconfig.json', 'build.js', 'build.bundle.js'];
const sources = readdirSync('lib', { recursive: true }).filter((name) => name.endsWith('.ts'));
const hash = createHash('sha256');
for (const path of [...SETTINGS, ...sources.sort().map((name) => `lib/${name}`)]) {
  hash.update(path).update(readFileSync(path));
}
const fingerprint = hash.digest('hex');
const tsc = (...flags) => promisify(execFile)(process.execPath, ['node_modules/typescript/bin/tsc', ...flags]);

if (!existsSync('dist/cjs/package.json') || !existsSync(STAMP) || readFileSync(STAMP, 'utf8') !== fingerprint) {
  rmSync('dist', { recursive: true, force: true });
  try {
    // Only without isolatedModules does a const enum, such as the format codes, turn into plain numbers.
    await tsc('--isolatedModules', 'false', '--outDir', MODULES, '--declarationDir', 'dist/esm');
    cpSync('dist/esm', 'dist/cjs', { recursive: true });
    await bundle(MODULES, { es: 'dist/esm', cjs: 'dist/cjs' });
  } catch (error) {
    console.error(error.stdout || error);
    process.exit(1);
  }
  rmSync(MODULES, { recursive: true });
  writeFileSync('dist/cjs/package.json', '{ "type": "commonjs" }\n');
  writeFileSync(STAMP, fingerprint);
}
