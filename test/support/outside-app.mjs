// Applications outside this repository, which install the package as a user would.
import { execFile } from 'node:child_process';
import { mkdirSync, mkdtempSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';

export const temporaryFolder = () => mkdtempSync(join(tmpdir(), 'nestjs-amqp10-'));

/** Runs a program and gives its output. npm's own variables are left out: they would point a nested npm back here. */
export async function run(cwd, program, ...args) {
  const env = Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !/^npm_(?!config_(registry|cafile|userconfig))/.test(name)),
  );
  try {
    return (await promisify(execFile)(program, args, { cwd, env, maxBuffer: 2 ** 26, timeout: 240_000 })).stdout;
  } catch (error) {
    throw new Error(`${program} ${args.join(' ')} failed:\n${error.stdout}${error.stderr}`, { cause: error });
  }
}

export async function pack(folder) {
  const output = await run('.', 'npm', 'pack', '--silent', '--pack-destination', folder);
  return join(folder, output.trim().split('\n').at(-1));
}

export const nestPackages = (version) => [
  ...['common', 'core', 'microservices'].map((name) => `@nestjs/${name}@${version}`),
  'rxjs@7',
  'reflect-metadata',
];

export async function createOutsideApp(folder, { type = 'module', packages, files = {} }) {
  for (const [name, text] of Object.entries({ 'package.json': JSON.stringify({ private: true, type }), ...files })) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), text);
  }
  await run(folder, 'npm', 'install', '--no-audit', '--no-fund', '--prefer-offline', ...packages);
  return folder;
}
