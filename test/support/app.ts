import 'reflect-metadata';
import { Controller, Module, type ModuleMetadata } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { Ctx, EventPattern, MessagePattern, Payload } from '@nestjs/microservices';
import { lastValueFrom, toArray, type Observable } from 'rxjs';
import {
  AmqpClientProxy,
  AmqpModule,
  AmqpServer,
  Handle,
  type AmqpContext,
  type AmqpErrorEvent,
  type AmqpOptions,
} from '../../lib/index.js';
import { FAST } from './broker.js';
import { later } from './cleanup.js';
import { Log } from './events.js';

type Work = (data: any, context: AmqpContext) => unknown;

function controllerWith(handle: Work, decorators: MethodDecorator[]) {
  @Controller()
  class TestController {
    handle(@Payload() data: unknown, @Ctx() context: any) {
      return handle(data, context);
    }
  }
  const descriptor = Object.getOwnPropertyDescriptor(TestController.prototype, 'handle')!;
  for (const decorator of decorators) decorator(TestController.prototype, 'handle', descriptor);
  return TestController;
}

/** A controller with one event handler. */
export const onEvent = (pattern: any, handle: Work, ...decorators: MethodDecorator[]) =>
  controllerWith(handle, [EventPattern(pattern), ...decorators]);

/** A controller with one request handler. */
export const onRequest = (pattern: any, handle: Work, ...decorators: MethodDecorator[]) =>
  controllerWith(handle, [...decorators, MessagePattern(pattern)]);

/** A controller with one handler of a contract. */
export const onContract = (contract: any, handle: Work, options = {}, ...decorators: MethodDecorator[]) =>
  controllerWith(handle, [Handle(contract, options) as MethodDecorator, ...decorators]);

export function moduleOf(metadata: ModuleMetadata) {
  @Module(metadata)
  class TestModule {}
  return TestModule;
}

export function recordingLogger() {
  const lines = new Log<string>();
  const at = (level: string) => (message: unknown) => lines.add(`${level}: ${String(message)}`);
  return { lines, logger: { log: at('log'), warn: at('warn'), error: at('error') } };
}

export async function createApp(
  url: string,
  controllers: any[],
  options: Partial<AmqpOptions> = {},
  metadata: ModuleMetadata = {},
) {
  const errors = new Log<AmqpErrorEvent>();
  const { lines, logger } = recordingLogger();
  const amqp = AmqpModule.forRoot({
    url,
    ...FAST,
    retry: { delay: 2 },
    shutdownTimeout: 2000,
    errorHooks: [{ onError: errors.add }],
    ...options,
  });
  const root = moduleOf({ ...metadata, imports: [amqp, ...(metadata.imports ?? [])], controllers });
  const app = await NestFactory.createMicroservice(root, {
    ...AmqpModule.microservice(),
    logger,
    abortOnError: false,
  } as any);
  later(() => app.close());
  return { app, errors, lines, client: app.get(AmqpClientProxy), server: app.get(AmqpServer) };
}

export async function startApp(...args: Parameters<typeof createApp>) {
  const created = await createApp(...args);
  await created.app.listen();
  return created;
}

export function startClient(url: string, options: Partial<AmqpOptions> = {}) {
  const client = new AmqpClientProxy({ url, ...FAST, shutdownTimeout: 200, ...options });
  later(() => client.close());
  return client;
}

export const done = <T>(source: Observable<T>) => lastValueFrom(source);
export const all = <T>(source: Observable<T>) => lastValueFrom(source.pipe(toArray()));
