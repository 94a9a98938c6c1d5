// Compiles every TypeScript example of the README and docs/. An example may leave out the imports and objects below.
import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { afterAll, expect, test } from '@jest/globals';
import { run } from '../support/outside-app.mjs';

const FOLDER = 'test/package/dist';
const pages = [
  'README.md',
  ...readdirSync('docs')
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];
const IMPLIED_IMPORTS = {
  '@nestjs/common': ['Controller', 'Get', 'Injectable', 'Module'],
  '@nestjs/core': ['NestFactory'],
  '@nestjs/microservices': ['ClientsModule', 'Ctx', 'EventPattern', 'MessagePattern', 'Payload'],
  rxjs: ['lastValueFrom', 'mergeMap'],
  'nestjs-amqp10': /exports:\n([^]*?)\n\n/
    .exec(readFileSync('test/package/api-report.txt', 'utf8'))![1]
    .split('\n')
    .map((line) => line.trim()),
};
const IMPLIED_OBJECTS = `
  declare const url: string, order: OrderDto, app: import('@nestjs/common').INestApplication;
  declare const client: import('nestjs-amqp10').AmqpClientProxy, connection: import('nestjs-amqp10/client').Connection;
  declare const sender: import('nestjs-amqp10/client').Sender, receiver: import('nestjs-amqp10/client').Receiver;
  declare class OrderDto { id: string; customerId: string }
  declare class AppModule {}
  type Pool = Parameters<typeof import('nestjs-amqp10/database').pgDatabase>[0];
  type PoolClient = Awaited<ReturnType<Pool['connect']>>;
  declare const pool: Pool;
  declare class OrdersController {}
  declare class InvalidOrderError extends Error {}
  declare function save(value: unknown): Promise<void>;
  declare function test(title: string, run: () => unknown): void;
  declare function expect(value: unknown): any;`;

function withImports(example: string) {
  const lacks = (name: string) =>
    new RegExp(`\\b${name}\\b`).test(example) && !new RegExp(`import [^;]*\\b${name}\\b`).test(example);
  const imports = Object.entries(IMPLIED_IMPORTS).map(
    ([from, names]) => `import { ${names.filter((name) => lacks(name.replace('type ', '')))} } from '${from}';`,
  );
  return imports.join(' ') + example;
}

afterAll(() => rmSync(FOLDER, { recursive: true, force: true }));

test('the examples compile', async () => {
  mkdirSync(FOLDER, { recursive: true });
  writeFileSync(`${FOLDER}/implied.d.ts`, IMPLIED_OBJECTS);
  writeFileSync(
    `${FOLDER}/tsconfig.json`,
    JSON.stringify({
      extends: '../../../tsconfig.json',
      compilerOptions: { noEmit: true, rootDir: '.', declaration: false },
      include: ['*.ts'],
      exclude: [],
    }),
  );
  for (const page of pages) {
    for (const [index, [, example]] of [...readFileSync(page, 'utf8').matchAll(/^```ts\n([^]*?)^```/gm)].entries()) {
      writeFileSync(
        `${FOLDER}/${page.replace('/', '-')}-${index + 1}.ts`,
        page === 'README.md' && index === 0 ? example : withImports(example),
      );
    }
  }
  expect(readdirSync(FOLDER).length).toBeGreaterThan(20);
  await run('.', 'npx', 'tsc', '-p', FOLDER);
}, 120_000);

test('the links between the pages lead somewhere', () => {
  const targets = pages.flatMap((page) =>
    [...readFileSync(page, 'utf8').matchAll(/\]\((?!http|#)([^)#]+)/g)].map(
      ([, link]) => new URL(link, `file://${process.cwd()}/${page}`),
    ),
  );
  for (const target of targets) expect(() => readFileSync(target)).not.toThrow();
});
