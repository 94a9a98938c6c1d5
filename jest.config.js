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
  modulePathIgnorePatterns: ['<rootDir>/dist'],
});

export default {
  testTimeout: 30_000,
  projects: [
    project('local', [
      'timing',
      'codec',
      'frames',
      'engine',
      'client',
      'payload',
      'nest',
      'testing',
      'transport',
      'cli',
    ]),
    // test/transport and test/cli/any-broker run twice: on the embedded broker above, and on the broker at AMQP_URL here.
    { ...project('brokers', ['transport', 'cli/any-broker', 'brokers']), globals: { ON_REAL_BROKER: true } },
    project('vectors', ['vectors']),
    project('package', ['package']),
  ],
};
