// Nest's decorators, applied by hand, for the programs that run as plain JavaScript.
import { Controller, Module } from '@nestjs/common';
import { Ctx, Payload } from '@nestjs/microservices';

export function controllerOf(handle, ...decorators) {
  class PlainController {
    handle(data, context) {
      return handle(data, context);
    }
  }
  const { prototype } = PlainController;
  Payload()(prototype, 'handle', 0);
  Ctx()(prototype, 'handle', 1);
  for (const decorator of decorators)
    decorator(prototype, 'handle', Object.getOwnPropertyDescriptor(prototype, 'handle'));
  Controller()(PlainController);
  return PlainController;
}

export function moduleOf(metadata) {
  class PlainModule {}
  Module(metadata)(PlainModule);
  return PlainModule;
}
