import {
  Module,
  type DynamicModule,
  type FactoryProvider,
  type ModuleMetadata,
  type OnApplicationShutdown,
  type OnModuleInit,
  type Provider,
  type Type,
} from '@nestjs/common';
import { ModuleRef, ModulesContainer } from '@nestjs/core';
import type { CustomStrategy } from '@nestjs/microservices';
import { ConfigurationError } from '../client/index.js';
import { AmqpClientProxy } from './amqp.client-proxy.js';
import { hookResolver, outermostModule } from './amqp.lifecycle.js';
import type { AmqpOptions } from './amqp.options.js';
import { AmqpRuntime } from './amqp.runtime.js';
import { AmqpServer } from './amqp.server.js';
import { DEFAULT_NAME, getAmqpClientToken, getAmqpServerToken } from './amqp.tokens.js';

/** A provider that makes the options, for `useClass` and `useExisting`. */
export interface AmqpOptionsFactory {
  createAmqpOptions(): AmqpOptions | Promise<AmqpOptions>;
}

/** Options of {@link AmqpModule.forRootAsync}. Give one of `useFactory`, `useClass` and `useExisting`. */
export interface AmqpModuleAsyncOptions extends Pick<ModuleMetadata, 'imports'> {
  /** The connection's name. It stands here, because tokens are needed before the factory runs. */
  name?: string;
  inject?: FactoryProvider['inject'];
  useFactory?: FactoryProvider<AmqpOptions>['useFactory'];
  useClass?: Type<AmqpOptionsFactory>;
  useExisting?: Type<AmqpOptionsFactory>;
  /** Added to those of the options. */
  errorHooks?: AmqpOptions['errorHooks'];
}

/** Provides, to the whole application, an {@link AmqpServer} and an {@link AmqpClientProxy} that share a connection. */
@Module({})
export class AmqpModule {
  /**
   * A wrong option, or a second import under one name, fails the creation of the application with ConfigurationError.
   */
  static forRoot(options: AmqpOptions): DynamicModule {
    return AmqpModule.forRootAsync({ name: options?.name, useFactory: () => options });
  }

  /** Like `forRoot`, with options from a provider. What that provider throws fails the creation too. */
  static forRootAsync(asyncOptions: AmqpModuleAsyncOptions): DynamicModule {
    const { name = DEFAULT_NAME, imports = [], useClass, errorHooks = [] } = asyncOptions;
    const [server, client] = [getAmqpServerToken(name), getAmqpClientToken(name)];
    const [optionsToken, runtime, lifecycle] = ['options', 'runtime', 'lifecycle'].map(
      (part) => `nestjs-amqp10.${part}.${name}`,
    );
    const createRuntime = (options: AmqpOptions, moduleRef: ModuleRef, modules: ModulesContainer): AmqpRuntime => {
      if (!options) throw new ConfigurationError("AmqpModule needs options, such as { url: 'amqp://localhost' }");
      if ((options.name ?? name) !== name)
        throw new ConfigurationError("Give the connection's name to forRootAsync itself, beside the factory");
      if ([...modules.values()].filter((module) => module.hasProvider(runtime)).length > 1) {
        throw new ConfigurationError(
          `AmqpModule is imported twice for the connection "${name}". It is global: import it once, or give each a name`,
        );
      }
      const hooks = errorHooks.length > 0 ? [...errorHooks, ...(options.errorHooks ?? [])] : options.errorHooks;
      return new AmqpRuntime({ ...options, name, errorHooks: hooks }, hookResolver(moduleRef, modules, AmqpModule));
    };
    const aliases =
      name === DEFAULT_NAME
        ? [
            { provide: AmqpServer, useExisting: server },
            { provide: AmqpClientProxy, useExisting: client },
          ]
        : [];
    return {
      module: AmqpModule,
      global: true,
      imports: [...imports, outermostModule(server)],
      providers: [
        ...(useClass ? [useClass] : []),
        optionsProvider(optionsToken, asyncOptions),
        { provide: runtime, inject: [optionsToken, ModuleRef, ModulesContainer], useFactory: createRuntime },
        { provide: server, inject: [runtime], useFactory: (shared: AmqpRuntime) => new AmqpServer(shared) },
        { provide: client, inject: [runtime], useFactory: (shared: AmqpRuntime) => new AmqpClientProxy(shared) },
        { provide: lifecycle, inject: [runtime, server, client], useFactory: connectionLifecycle },
        ...aliases,
      ],
      exports: [server, client, ...aliases.map(({ provide }) => provide)],
    };
  }

  /** The second argument of `NestFactory.createMicroservice`, or the first of `app.connectMicroservice`. */
  static microservice(name?: string): { inject: symbol[]; useFactory: (server: AmqpServer) => CustomStrategy } {
    return { inject: [getAmqpServerToken(name)], useFactory: (strategy) => ({ strategy }) };
  }
}

function optionsProvider(
  provide: string,
  { useFactory, inject, useClass, useExisting }: AmqpModuleAsyncOptions,
): Provider {
  if (useFactory) return { provide, useFactory, inject };
  const factory = useClass ?? useExisting;
  if (!factory) throw new ConfigurationError('AmqpModule.forRootAsync needs useFactory, useClass or useExisting');
  return { provide, inject: [factory], useFactory: (source: AmqpOptionsFactory) => source.createAmqpOptions() };
}

/** The connection closes in the last of Nest's shutdown hooks, so that the earlier ones can still emit. */
function connectionLifecycle(
  runtime: AmqpRuntime,
  server: AmqpServer,
  client: AmqpClientProxy,
): OnModuleInit & OnApplicationShutdown {
  return {
    onModuleInit: () => runtime.prepareHooks(),
    onApplicationShutdown: () => client.closeWithin(server.closingTime()),
  };
}
