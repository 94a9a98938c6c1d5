import type { ModulesContainer } from '@nestjs/core';
import {
  PARAM_ARGS_METADATA,
  PATTERN_EXTRAS_METADATA,
  PATTERN_HANDLER_METADATA,
  PATTERN_METADATA,
  TRANSPORT_METADATA,
} from '@nestjs/microservices/constants.js';
import { PatternHandler } from '@nestjs/microservices/enums/pattern-handler.enum.js';
import { RpcParamtype } from '@nestjs/microservices/enums/rpc-paramtype.enum.js';
import { handlerMethodsOf, notesIn } from './handler-metadata.js';

export interface ScannedHandler {
  name: string;
  pattern: unknown;
  isRequest: boolean;
  /** Whether it is bound to this server alone. */
  namesTransport: boolean;
  /** The class of the payload, unless the handler takes it in parts, in batches or as a stream. */
  payloadType: unknown;
  resultType: unknown;
}

type Parameters = Record<string, { index: number; data?: unknown }> | undefined;

/** The handlers that Nest binds to the server with this transport id. */
export function scanHandlers(modules: ModulesContainer, transportId: unknown): ScannedHandler[] {
  const controllers = [...modules.values()].flatMap((module) => [...module.controllers.values()]);
  return controllers.flatMap(({ metatype }) => {
    const prototype = metatype?.prototype as object | undefined;
    if (!prototype) return [];
    return [...handlerMethodsOf(prototype)].flatMap(([key, method]): ScannedHandler[] => {
      if ((Reflect.getMetadata(TRANSPORT_METADATA, method) ?? transportId) !== transportId) return [];
      const parameters = Reflect.getMetadata(PARAM_ARGS_METADATA, metatype!, key) as Parameters;
      const payload = Object.entries(
        parameters ?? { [`${RpcParamtype.PAYLOAD}:0`]: { index: 0, data: undefined } },
      ).find(([id, { data }]) => id.startsWith(`${RpcParamtype.PAYLOAD}:`) && data === undefined);
      const notes = notesIn(Reflect.getMetadata(PATTERN_EXTRAS_METADATA, method) as Record<string, unknown>);
      const isWhole = payload && !notes.some(({ consumer }) => consumer?.batch || consumer?.stream || consumer?.raw);
      const types = Reflect.getMetadata('design:paramtypes', prototype, key) as unknown[] | undefined;
      return (Reflect.getMetadata(PATTERN_METADATA, method) as unknown[]).map((pattern) => ({
        name: `${metatype!.name}.${key}`,
        pattern,
        isRequest: Reflect.getMetadata(PATTERN_HANDLER_METADATA, method) === PatternHandler.MESSAGE,
        namesTransport: Reflect.getMetadata(TRANSPORT_METADATA, method) !== undefined,
        payloadType: isWhole ? types?.[payload[1].index] : undefined,
        resultType: Reflect.getMetadata('design:returntype', prototype, key) as unknown,
      }));
    });
  });
}
