// A program as a user of the release could have written it. It must pass unchanged: add to it, but never adapt it.
import { useClient } from './client.js';
import { useEngine } from './engine.js';
import { useNest } from './nest.js';

for (const [name, use] of Object.entries({ nest: useNest, client: useClient, engine: useEngine })) {
  await use();
  console.log(name);
}
