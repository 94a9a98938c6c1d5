// The last release, from this repository's own history.
import { cpSync, mkdirSync, symlinkSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { run } from '../support/outside-app.mjs';

export const RELEASE = '8902a1a';
export const tsc = (folder, ...flags) =>
  run(folder, process.execPath, resolve('node_modules/typescript/bin/tsc'), ...flags);

export async function requireRelease() {
  await run('.', 'git', 'cat-file', '-e', `${RELEASE}^{commit}`).catch((cause) => {
    const fix = 'Use a full clone, or run: git fetch --unshallow';
    throw new Error(`The released commit ${RELEASE} is not in this repository's history. ${fix}`, { cause });
  });
}

export const releasedFile = (path) => run('.', 'git', 'show', `${RELEASE}:${path}`);

/** A program in such a folder imports the package by its name, and gets the one that the folder holds. */
async function createFolder(folder, releasedPaths) {
  mkdirSync(folder);
  await run('.', 'git', 'archive', '--output', `${folder}.tar`, RELEASE, 'tsconfig.json', 'sample', ...releasedPaths);
  await run(folder, 'tar', '-xf', `${folder}.tar`);
  symlinkSync(resolve('node_modules'), join(folder, 'node_modules'));
  for (const path of ['compatibility/program', 'compatibility/instance.mjs', 'support/plain-nest.mjs'])
    cpSync(join('test', path), join(folder, 'test', path), { recursive: true });
}

/** Makes `old` with the release and `new` with the present build. Both hold the same programs. */
export async function createVersions(root) {
  await createFolder(join(root, 'old'), ['package.json', 'lib']);
  await createFolder(join(root, 'new'), []);
  for (const path of ['package.json', 'dist']) cpSync(path, join(root, 'new', path), { recursive: true });
  await tsc(join(root, 'old'), '--noCheck');
}
