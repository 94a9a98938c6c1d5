import { rmSync } from 'node:fs';

export default async function teardown() {
  await globalThis.compatibilityNode.stop();
  rmSync(process.env.VERSIONS_FOLDER, { recursive: true });
}
