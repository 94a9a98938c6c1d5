import {
  Inject,
  type DynamicModule,
  type OnApplicationBootstrap,
  type OnModuleDestroy,
  type Type,
} from '@nestjs/common';
import { ModuleRef, ModulesContainer } from '@nestjs/core';
import { ConfigurationError } from '../client/index.js';
import { reasonOf } from '../codec/printable.js';
import { ignore } from '../timing/waiting.js';
import type { HookResolver } from './amqp.runtime.js';
import type { AmqpServer } from './amqp.server.js';
import { unconnectedWarning } from './setup-warnings.js';

/**
 * A module whose hooks run last at start-up and first at shutdown. Nest orders hooks by a module's distance from the
 * root, and runs those of a global module, such as AmqpModule, at the opposite ends.
 */
export function outermostModule(serverToken: symbol): DynamicModule {
  class AmqpLifecycleModule {}
  const useFactory = (modules: ModulesContainer, server: AmqpServer): OnApplicationBootstrap & OnModuleDestroy => {
    for (const module of modules.values()) if (module.metatype === AmqpLifecycleModule) module.distance = -1;
    const { database } = server.runtime;
    const onApplicationBootstrap = async (): Promise<void> => {
      if (database) await database.open();
      const warning = unconnectedWarning(modules, server.transportId);
      if (warning) server.runtime.reporter.write('warn', warning);
      server.onAppReady();
    };
    const onModuleDestroy = async (): Promise<void> => {
      await server.drain();
      await database?.windDown(server.closingTime());
    };
    return { onApplicationBootstrap, onModuleDestroy };
  };
  return {
    module: AmqpLifecycleModule,
    providers: [{ provide: 'lifecycle', inject: [ModulesContainer, serverToken], useFactory }],
  };
}

/** Until Nest has built a provider, `get` gives a stand-in whose constructor never runs. Only a dependent waits for it. */
async function whenBuilt(provider: Type, host: ModuleRef): Promise<void> {
  class Dependent {
    constructor(@Inject(provider) readonly dependency: unknown) {}
  }
  // Nest reports a provider that it cannot build, and `get` one that is scoped, under its own name.
  await host.create(Dependent).catch(ignore);
}

/** Finds an error hook among the application's providers, or creates it in a module that can supply its needs. */
export function hookResolver(own: ModuleRef, modules: ModulesContainer, ownType: Type): HookResolver {
  return async (hook) => {
    const all = [...modules.values()];
    const refOf = (module: (typeof all)[number]): ModuleRef => module.getProviderByKey<ModuleRef>(ModuleRef).instance;
    const hosts = all.filter((module) => module.hasProvider(hook));
    if (hosts.length > 0) {
      await Promise.all(hosts.map((module) => whenBuilt(hook, refOf(module))));
      return own.get(hook, { strict: false });
    }
    const importers = all.filter((module) => [...module.imports].some(({ metatype }) => metatype === ownType));
    let cause: unknown;
    for (const moduleRef of [own, ...importers.map(refOf)]) {
      try {
        return await moduleRef.create(hook);
      } catch (error) {
        cause = error;
      }
    }
    throw new ConfigurationError(
      `The error hook ${hook.name} cannot be created. List it among a module's providers: ${reasonOf(cause)}`,
      { cause },
    );
  };
}
