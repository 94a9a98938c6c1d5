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
  /** The schema or the class of one message's payload, as far as the handler shows it. */
  payloadType: unknown;
  resultType: unknown;
}

type Parameters = Record<string, { index: number; data?: unknown; schema?: unknown }> | undefined;

/** What Nest assumes of a handler without parameter decorators. */
const ONLY_PAYLOAD: NonNullable<Parameters> = { [`${RpcParamtype.PAYLOAD}:0`]: { index: 0 } };

/** The handlers that Nest binds to the server with this transport id. */
export function scanHandlers(modules: ModulesContainer, transportId: unknown): ScannedHandler[] {
  const controllers = [...modules.values()].flatMap((module) => [...module.controllers.values()]);
  return controllers.flatMap(({ metatype }) => {
    const prototype = metatype?.prototype as object | undefined;
    if (!prototype) return [];
    return [...handlerMethodsOf(prototype)].flatMap(([key, method]): ScannedHandler[] => {
      if ((Reflect.getMetadata(TRANSPORT_METADATA, method) ?? transportId) !== transportId) return [];
      const parameters = Reflect.getMetadata(PARAM_ARGS_METADATA, metatype!, key) as Parameters;
      const payload = Object.entries(parameters ?? ONLY_PAYLOAD).find(
        ([id, { data }]) => id.startsWith(`${RpcParamtype.PAYLOAD}:`) && data === undefined,
      )?.[1];
      const notes = notesIn(Reflect.getMetadata(PATTERN_EXTRAS_METADATA, method) as Record<string, unknown>);
      const isWhole = payload && !notes.some(({ consumer }) => consumer?.batch || consumer?.stream || consumer?.raw);
      const contract = notes.find(({ handle }) => handle)?.handle?.contract;
      const types = Reflect.getMetadata('design:paramtypes', prototype, key) as unknown[] | undefined;
      return (Reflect.getMetadata(PATTERN_METADATA, method) as unknown[]).map((pattern) => ({
        name: `${metatype!.name}.${key}`,
        pattern,
        isRequest: Reflect.getMetadata(PATTERN_HANDLER_METADATA, method) === PatternHandler.MESSAGE,
        namesTransport: Reflect.getMetadata(TRANSPORT_METADATA, method) !== undefined,
        payloadType: contract?.payload ?? (isWhole ? (payload.schema ?? types?.[payload.index]) : undefined),
        resultType:
          contract?.kind === 'request'
            ? contract.reply
            : (Reflect.getMetadata('design:returntype', prototype, key) as unknown),
      }));
    });
  });
}
