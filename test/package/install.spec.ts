import { cpSync, existsSync, mkdirSync, readFileSync, rmSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { afterAll, beforeAll, expect, jest, test } from '@jest/globals';
import { createOutsideApp, nestPackages, pack, run, temporaryFolder } from '../support/outside-app.mjs';

jest.setTimeout(300_000);
const folder = temporaryFolder();
let tarball: string;
beforeAll(async () => void (tarball = await pack(folder)));
afterAll(() => rmSync(folder, { recursive: true }));

const compilerOptions = {
  target: 'es2022',
  module: 'nodenext',
  types: ['node'],
  strict: true,
  experimentalDecorators: true,
  emitDecoratorMetadata: true,
  skipLibCheck: true,
};

async function runNestApp(name: string, type: string, packages: string[]) {
  const files = {
    'main.ts': readFileSync('test/package/outside-main.ts.txt', 'utf8'),
    'tsconfig.json': JSON.stringify({ compilerOptions }),
  };
  const app = await createOutsideApp(join(folder, name), { type, packages: [...packages, '@types/node@20'], files });
  await run(app, process.execPath, resolve('node_modules/typescript/bin/tsc'));
  expect(JSON.parse(await run(app, process.execPath, 'main.js'))).toEqual({
    answer: 'sum 3',
    outcomes: ['dead-lettered', 'accepted'],
    shipped: [5],
    order: ['bootstrapped', 'paid -1', 'paid 5'],
    ready: true,
  });
}

test('publint and are-the-types-wrong find nothing', async () => {
  expect(await run('.', 'npx', 'publint', 'run', tarball, '--strict')).toContain('All good');
  expect(await run('.', 'npx', 'attw', tarball)).toContain('No problems found');
});

test.each([
  ['11.1.4', 'commonjs'],
  ['11', 'commonjs'],
  ['12', 'module'],
])('the tarball runs in an app on Nest %s, as %s', (version, type) =>
  runNestApp(`nest-${version}`, type, [tarball, ...nestPackages(version)]),
);

test('it installs from a git URL', async () => {
  const repository = join(folder, 'repository');
  mkdirSync(repository);
  const tracked = (await run('.', 'git', 'ls-files', '--cached', '--others', '--exclude-standard')).trim().split('\n');
  for (const file of tracked.filter(existsSync)) cpSync(file, join(repository, file));
  for (const command of ['init -q', 'add -A', '-c user.name=test -c user.email=test@example.com commit -qm test'])
    await run(repository, 'git', ...command.split(' '));
  await runNestApp('from-git', 'module', [`git+file://${repository}`, ...nestPackages(12)]);
});

test('the client, the engine and the broker work with no Nest, have whole types, and mix across module formats', async () => {
  const main = `
    import { createRequire } from 'node:module';
    import { connect, LinkError } from 'nestjs-amqp10/client';
    import { decodeMessage, encodeMessage } from 'nestjs-amqp10/engine';
    import { EmbeddedBroker } from 'nestjs-amqp10/testing';
    const commonJs = createRequire(import.meta.url)('nestjs-amqp10/client');
    const broker = await EmbeddedBroker.start();
    const connection = await connect({ url: broker.url });
    await (await connection.openSender('q')).send(decodeMessage(encodeMessage({ body: commonJs.amqp.ubyte(7) })));
    const delivery = await (await connection.openReceiver('q')).receive();
    console.log(delivery!.message.body, delivery!.message.valueType, new commonJs.SessionError('') instanceof LinkError);
    await connection.close();
    await broker.stop();`;
  const files = {
    'main.ts': main,
    'tsconfig.json': JSON.stringify({ compilerOptions: { ...compilerOptions, skipLibCheck: false } }),
  };
  const app = await createOutsideApp(join(folder, 'no-nest'), { packages: [tarball, '@types/node@20'], files });
  await run(app, process.execPath, resolve('node_modules/typescript/bin/tsc'));
  expect([await run(app, process.execPath, 'main.js'), existsSync(join(app, 'node_modules/@nestjs'))]).toEqual([
    '7 ubyte true\n',
    false,
  ]);
  expect(await run(app, 'npx', 'nestjs-amqp10', '--help')).toContain('Usage');
});
