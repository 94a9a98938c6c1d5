const swc = {
  jsc: {
    target: 'es2022',
    parser: { syntax: 'typescript', decorators: true },
    transform: { legacyDecorator: true, decoratorMetadata: true, useDefineForClassFields: false },
    keepClassNames: true,
  },
};

const project = (displayName, folders) => ({
  displayName,
  testMatch: folders.map((folder) => `<rootDir>/test/${folder}/**/*.spec.ts`),
  extensionsToTreatAsEsm: ['.ts'],
  transform: { '\\.ts$': ['@swc/jest', swc] },
  moduleNameMapper: { '^(\\.{1,2}/.*)\\.js$': '$1' },
  modulePathIgnorePatterns: ['<rootDir>/dist', '<rootDir>/test/database/libraries/dist/.*/package.json'],
});

/** The transport suite on dist/, where the build can break what the source does right. */
function built(format) {
  const source = project(`built-${format}`, ['transport']);
  const moduleNameMapper = {
    '^\\.\\./\\.\\./lib/((client/|engine/|testing/)?index\\.js)$': `<rootDir>/dist/${format}/$1`,
    ...source.moduleNameMapper,
  };
  const config = { ...source, moduleNameMapper, modulePathIgnorePatterns: source.modulePathIgnorePatterns.slice(1) };
  return format === 'esm' ? config : { ...config, setupFilesAfterEnv: ['<rootDir>/test/support/require-nest.ts'] };
}

export default {
  testTimeout: 30_000,
  projects: [
    project('local', [
      'simulation',
      'timing',
      'codec',
      'frames',
      'engine',
      'client',
      'payload',
      'database',
      'nest',
      'testing',
      'transport',
      'cli',
    ]),
    // test/transport and test/cli/any-broker run twice: on the embedded broker above, and on the broker at AMQP_URL here.
    { ...project('brokers', ['transport', 'cli/any-broker', 'brokers']), globals: { ON_REAL_BROKER: true } },
    // test/database runs twice too: on PGlite above, and here with every library on PostgreSQL and MariaDB.
    { ...project('databases', ['database', 'database-servers']), globals: { ON_REAL_DATABASES: true } },
    built('esm'),
    built('cjs'),
    project('vectors', ['vectors']),
    project('package', ['package']),
    {
      ...project('compatibility', ['compatibility']),
      globalSetup: '<rootDir>/test/compatibility/setup.mjs',
      globalTeardown: '<rootDir>/test/compatibility/teardown.mjs',
    },
  ],
};
