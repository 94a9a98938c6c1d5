import { fork } from 'node:child_process';
import { EventEmitter, once } from 'node:events';
import { join } from 'node:path';
import { later } from '../support/cleanup.js';

export type Version = 'old' | 'new';

export const folderOf = (version: Version) => join(process.env.VERSIONS_FOLDER!, version);

/** Starts instance.mjs on one version of the package, in a process of its own. */
export async function startInstance(version: Version, settings: object = {}) {
  const path = join(folderOf(version), 'test/compatibility/instance.mjs');
  const child = fork(path, [JSON.stringify({ version, ...settings })], { serialization: 'advanced', execArgv: [] });
  later(() => child.kill('SIGKILL'));
  const handled: any[] = [];
  const news = new EventEmitter().setMaxListeners(0);
  const exited = once(child, 'exit');
  void exited.then(([code]) => code && news.emit('error', new Error(`The ${version} instance ended with ${code}`)));
  child.on('message', (message: any) => {
    if (message.handled) handled.push(message.handled);
    news.emit(message.id ?? 'handled', message);
  });
  let count = 0;
  await once(news, 'start');
  return {
    handled,
    async call(command: 'emit' | 'send' | 'redrive', ...args: unknown[]) {
      const id = `call ${count++}`;
      child.send({ id, command, args });
      const [answer] = await once(news, id);
      if ('error' in answer) throw answer.error;
      return answer.result;
    },
    async until(condition: () => boolean) {
      while (!condition()) await once(news, 'handled');
    },
    async take(wanted: number) {
      await this.until(() => handled.length >= wanted);
      return handled;
    },
    async stop() {
      child.send({ command: 'stop' });
      await exited;
    },
  };
}
