import { existsSync, readFileSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, jest, test } from '@jest/globals';
import { createOutsideApp, nestPackages, pack, run, temporaryFolder } from '../support/outside-app.mjs';

jest.setTimeout(300_000);
const { resolve } = createRequire(import.meta.url);
const folder = temporaryFolder();
const [commonJsApp, moduleApp] = [join(folder, 'commonjs'), join(folder, 'module')];

const compilerOptions = { target: 'es2022', experimentalDecorators: true };
const TESTS = {
  'example.test.ts': /^```ts\n([^]*?)^```/m.exec(readFileSync('docs/testing.md', 'utf8'))![1],
  'fake-timers.test.ts': readFileSync('test/package/fake-timers.test.ts.txt', 'utf8'),
};
const files = {
  ...TESTS,
  'main.ts': readFileSync('test/package/outside-main.ts.txt', 'utf8'),
  'tsconfig.json': JSON.stringify({ compilerOptions }),
  'fake.mjs': 'vi.useFakeTimers();',
};
const TEST_COUNT = Object.values(TESTS)
  .join('\n')
  .match(/^test\(/gm)!.length;

beforeAll(async () => {
  const tarball = await pack(folder);
  const packagesOn = (nest) => [tarball, ...nestPackages(nest), `@nestjs/testing@${nest}`, 'esbuild'];
  await createOutsideApp(commonJsApp, {
    type: 'commonjs',
    files,
    packages: [...packagesOn(11), '@sinonjs/fake-timers'],
  });
  const projects = [[], ['./fake.mjs']].map((setupFiles, index) => ({
    test: { name: `${index}`, globals: true, setupFiles },
  }));
  const config = { 'vitest.config.mjs': `export default ${JSON.stringify({ test: { projects } })}` };
  await createOutsideApp(moduleApp, { files: { ...files, ...config }, packages: [...packagesOn(12), 'vitest@4'] });
});
afterAll(() => rmSync(folder, { recursive: true }));

test("the testing page's example and fake timers work under Jest, also with the timers faked from the start", async () => {
  const jsc = {
    parser: { syntax: 'typescript', decorators: true },
    transform: { legacyDecorator: true },
    target: 'es2022',
  };
  const transform = { '\\.ts$': [resolve('@swc/jest'), { jsc }] };
  const projects = [false, true].map((enableGlobally) => ({ transform, fakeTimers: { enableGlobally } }));
  const config = JSON.stringify({ projects, testTimeout: 20_000 });
  const output = await run(commonJsApp, process.execPath, resolve('jest/bin/jest'), '-i', '--json', '--config', config);
  expect(JSON.parse(output).numPassedTests).toBe(2 * TEST_COUNT);
});

test('the same holds under Vitest', async () => {
  const output = await run(
    moduleApp,
    'npx',
    'vitest',
    'run',
    '--reporter=json',
    '--testTimeout=20000',
    '--maxWorkers=1',
  );
  expect(JSON.parse(output).numPassedTests).toBe(2 * TEST_COUNT);
});

test("a timeout comes under Sinon's fake timers, which replace those of node:timers before the import", async () => {
  const script = `
    require('@sinonjs/fake-timers').install({ toFake: ['setTimeout', 'clearTimeout', 'setImmediate'] });
    require('nestjs-amqp10/testing').EmbeddedBroker.start().then((broker) =>
      broker.waitForMessages('q', 1, { timeout: 1 }).catch(({ name }) => (console.log(name), broker.stop())));`;
  expect(await run(commonJsApp, process.execPath, '-e', script)).toBe('TimeoutError\n');
});

/** What Nest itself loads on demand. Ours are left for the bundler to find missing, but for the two that Nest shares. */
const NEST_OPTIONAL = [
  ...['@grpc/*', 'kafkajs', 'mqtt', 'nats', '@nats-io/*', 'ioredis', 'amqplib', 'amqp-connection-manager'],
  ...['@nestjs/websockets*', '@nestjs/platform-express', 'class-validator', 'class-transformer'],
];

test.each([
  ['cjs', commonJsApp],
  ['esm', moduleApp],
])('an application is bundled as %s without any optional peer, and runs', async (format, app) => {
  const bundle = join(folder, format === 'cjs' ? 'bundle.cjs' : 'bundle.mjs');
  const flags = ['--bundle', '--minify', '--platform=node', `--format=${format}`, `--outfile=${bundle}`];
  // CommonJS dependencies of an ES bundle, such as RxJS, need a require.
  const banner = "--banner:js=const require = (await import('node:module')).createRequire(import.meta.url);";
  // esbuild takes a package's ES build for an import, so the CommonJS one is reached by compiling first.
  if (format === 'cjs') await run(app, 'npx', 'esbuild', 'main.ts', '--format=cjs', '--outfile=main.js');
  const entry = format === 'cjs' ? ['main.js'] : ['main.ts', banner];
  await run(app, 'npx', 'esbuild', ...entry, ...flags, ...NEST_OPTIONAL.map((name) => `--external:${name}`));
  expect(existsSync(join(app, 'node_modules/ws'))).toBe(false);
  expect(JSON.parse(await run(folder, process.execPath, bundle))).toMatchObject({ answer: 'sum 3', shipped: [5] });
});
