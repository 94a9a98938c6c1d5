// A Nest application, made from the plan with the decorators that a user would write.
import 'reflect-metadata';
import { Controller, Module, UseGuards, UseInterceptors } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { Ctx, EventPattern, MessagePattern, Payload } from '@nestjs/microservices';
import { AcceptOn, AmqpConsumer, AmqpModule, AmqpTransactional, Handle, ManualSettlement, Retry } from 'nestjs-amqp10';
import { Observable } from 'rxjs';
import { contractOf } from './contracts.mjs';
import { tenants } from './emitter.mjs';
import { extensionsOf, keyFunction } from './extensions.mjs';
import { deliveryOf } from './jobs.mjs';
import { Run } from './run.mjs';
import { Harmless } from './thrown.mjs';

export function createApplication(instance, broker, database) {
  const { world } = instance;
  const { way, patterns, observer, timeouts, maxFrameSize } = world.plan;
  const consumed = observer ? [...patterns, { name: observer.queue, queue: observer.queue }] : patterns;
  const options = {
    url: 'amqp://simulated.invalid',
    createStream: broker.createStream,
    addresses: Object.fromEntries(consumed.map(({ name, queue }) => [name, { queue, ...way.address }])),
    maxFrameSize,
    database: database?.createOption(),
    expireRequests: world.plan.expiresRequests,
    ...timeouts,
    ...way.options,
    ...extensionsOf(instance),
  };
  class Application {}
  Module({ imports: [AmqpModule.forRoot(options)], controllers: [controllerOf(instance)] })(Application);
  const settings = { ...AmqpModule.microservice(), logger: false, abortOnError: false };
  return NestFactory.createMicroservice(Application, settings);
}

function controllerOf(instance) {
  class Handlers {}
  const { prototype } = Handlers;
  for (const pattern of instance.world.plan.patterns) {
    const orderBy = pattern.isOrdered ? keyFunction(instance.world) : undefined;
    for (const handler of pattern.handlers.keys()) {
      const method = `${pattern.name}h${handler}`;
      prototype[method] = (payload, context) => {
        const start = () => new Run(instance, pattern, handler, payload, context).start();
        return pattern.tenantFrom ? start() : tenants.run(enter(instance.world, pattern, context), start);
      };
      Payload()(prototype, method, 0);
      Ctx()(prototype, method, 1);
      const decorators = decoratorsOf(instance.world, pattern, orderBy).filter(Boolean);
      const descriptor = Object.getOwnPropertyDescriptor(prototype, method);
      Object.defineProperty(prototype, method, Reflect.decorate(decorators, prototype, method, descriptor));
    }
  }
  Controller()(Handlers);
  return Handlers;
}

function decoratorsOf(world, pattern, orderBy) {
  const { name, concurrency, prefetch, timeout, batch, deadLetter, tenantFrom } = pattern;
  const tenantOf = (host) => enter(world, pattern, host.switchToRpc().getContext());
  const guard = { canActivate: (host) => (tenants.enterWith(tenantOf(host)), true) };
  const interceptor = {
    intercept: (host, next) =>
      new Observable((each) => tenants.run(tenantOf(host), () => next.handle().subscribe(each))),
  };
  const contract = contractOf(world, pattern);
  return [
    contract ? Handle(contract, { batch }) : pattern.isRequest ? MessagePattern(name) : EventPattern(name),
    AmqpConsumer({
      concurrency,
      prefetch,
      timeout,
      batch: contract ? undefined : batch,
      raw: pattern.isRaw,
      deadLetter,
      orderBy,
      stream: pattern.isStream,
      breaker: pattern.breaker,
      rateLimit: pattern.rateLimit,
    }),
    AcceptOn(Harmless),
    pattern.acceptsCallerGone && AcceptOn((error) => error.name === 'CallerGoneError'),
    pattern.retry && Retry(pattern.retry),
    pattern.isManual && ManualSettlement({ within: 1000 }),
    pattern.transaction && AmqpTransactional({ mode: pattern.transaction }),
    tenantFrom === 'guard' && UseGuards(guard),
    tenantFrom === 'interceptor' && UseInterceptors(interceptor),
  ];
}

/** Notes the context in which an attempt first reaches the application, and gives the attempt's own tenant. */
function enter(world, pattern, context) {
  const delivery = deliveryOf(context);
  world.note('entered', { pattern: pattern.name, delivery, tenant: tenants.getStore() });
  return delivery;
}
