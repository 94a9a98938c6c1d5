// Builds lib/ as ESM and as CommonJS, unless dist/ was built from the same sources.
import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { promisify } from 'node:util';

const STAMP = 'node_modules/.nestjs-amqp10-build';
const sources = readdirSync('lib', { recursive: true }).filter((name) => name.endsWith('.ts'));
const hash = createHash('sha256');
for (const path of ['tsconfig.json', ...sources.sort().map((name) => `lib/${name}`)]) {
  hash.update(path).update(readFileSync(path));
}
const fingerprint = hash.digest('hex');
const tsc = (...flags) => promisify(execFile)(process.execPath, ['node_modules/typescript/bin/tsc', ...flags]);

if (!existsSync('dist/cjs/package.json') || !existsSync(STAMP) || readFileSync(STAMP, 'utf8') !== fingerprint) {
  rmSync('dist', { recursive: true, force: true });
  try {
    await Promise.all([tsc(), tsc('--module', 'commonjs', '--moduleResolution', 'bundler', '--outDir', 'dist/cjs')]);
  } catch (error) {
    console.error(error.stdout || error);
    process.exit(1);
  }
  writeFileSync('dist/cjs/package.json', '{ "type": "commonjs" }\n');
  writeFileSync(STAMP, fingerprint);
}
