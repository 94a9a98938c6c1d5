import type { INestApplicationContext } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { ConfigurationError } from '../../client/index.js';
import { describeAddress } from '../../client/internal.js';
import { JSON_TYPE } from '../../payload/payload-encoder.js';
import { destinationOf } from '../address-book.js';
import type { AmqpServer } from '../amqp.server.js';
import { getAmqpServerToken } from '../amqp.tokens.js';
import { isContract, type Contract } from '../contracts/contract.js';
import { scanHandlers } from '../decorators/handler-scan.js';
import { PayloadSchemas, type JsonSchemaConverter } from './payload-schemas.js';

/** The `info` of the document, and what it describes. */
export interface AsyncApiInfo {
  title: string;
  version: string;
  description?: string;
  /** The connection's name. Default: the default connection. */
  connection?: string;
  /** The contracts that the application emits or sends. */
  sends?: readonly Contract[];
  /** For a Standard Schema that gives no JSON Schema by itself: `toJsonSchema` of `@valibot/to-json-schema`, for one. */
  toJsonSchema?: JsonSchemaConverter;
}

/** A pattern as one side of the application uses it. */
interface Operation {
  action: 'send' | 'receive';
  name: string;
  pattern: unknown;
  isRequest: boolean;
  payloadType: unknown;
  resultType: unknown;
}

/** An AsyncAPI 3 document, ready for `JSON.stringify`. */
export interface AsyncApiDocument {
  asyncapi: string;
  info: Omit<AsyncApiInfo, 'connection' | 'sends' | 'toJsonSchema'>;
  defaultContentType: string;
  servers: Record<string, object>;
  channels: Record<string, { address: string | null; description: string; messages: Record<string, object> }>;
  operations: Record<string, object>;
  components: { schemas: Record<string, object> };
}

/** Gives each text a key that AsyncAPI allows, and different texts different keys. */
function keyMaker(): (text: string, identity?: string) => string {
  const keys = new Map<string, string>();
  // The document's plain objects seem to have these keys already.
  const taken = new Set(Object.getOwnPropertyNames(Object.prototype));
  return (text, identity = text) => {
    const base = text.replace(/[^\w.-]+/g, '_').replace(/^_|_$/g, '') || 'unnamed';
    let key = keys.get(identity) ?? base;
    for (let count = 2; !keys.has(identity) && taken.has(key); count++) key = `${base}_${count}`;
    keys.set(identity, key);
    taken.add(key);
    return key;
  };
}

function sending(contract: Contract, server: AmqpServer): Operation {
  if (!isContract(contract)) throw new ConfigurationError('sends takes what defineEvent and defineRequest return');
  const isRequest = contract.kind === 'request';
  return {
    action: 'send',
    name: `send.${server.nameOf(contract)}`,
    pattern: contract.pattern,
    isRequest,
    payloadType: contract.payload,
    resultType: isRequest ? contract.reply : undefined,
  };
}

/** Describes what an application handles and sends, with its addresses, payloads and replies. It needs no broker. */
export function createAsyncApiDocument(
  app: Pick<INestApplicationContext, 'get'>,
  { connection, sends = [], toJsonSchema, ...info }: AsyncApiInfo,
): AsyncApiDocument {
  const server = app.get<AmqpServer>(getAmqpServerToken(connection), { strict: false });
  const { addresses, options } = server.runtime;
  const schemas = new PayloadSchemas(toJsonSchema);
  const [channelKey, messageKey, operationKey] = [keyMaker(), keyMaker(), keyMaker()];
  const channels: AsyncApiDocument['channels'] = {};
  const operations: AsyncApiDocument['operations'] = {};

  const addMessage = (channel: string, pattern: string, type: unknown): object => {
    const key = messageKey(pattern);
    const payload = schemas.of(type, key);
    if (Object.keys(payload).length > 0 || !channels[channel].messages[key])
      channels[channel].messages[key] = { name: pattern, payload };
    return {
      channel: { $ref: `#/channels/${channel}` },
      messages: [{ $ref: `#/channels/${channel}/messages/${key}` }],
    };
  };

  const handlers = scanHandlers(app.get(ModulesContainer, { strict: false }), server.transportId);
  const all: Operation[] = [
    ...handlers.map((handler) => ({ ...handler, action: 'receive' as const })),
    ...sends.map((contract) => sending(contract, server)),
  ];
  for (const { action, name, isRequest, payloadType, resultType, ...rest } of all) {
    const pattern = server.nameOf(rest.pattern);
    const { address, key } = addresses.placeOf(pattern);
    const channel = channelKey(destinationOf(address), key);
    // In a channel's address, braces would mark parameters, and ? and # are not allowed.
    channels[channel] ??= {
      address: destinationOf(address).replace(/[{}?#]/g, encodeURIComponent),
      description: describeAddress(address),
      messages: {},
    };
    const operation: Record<string, unknown> = { action, ...addMessage(channel, pattern, payloadType) };
    if (isRequest) {
      const replies = channelKey('replies', '');
      channels[replies] ??= { address: null, description: "The address in the request's reply-to", messages: {} };
      operation.reply = addMessage(replies, pattern, resultType);
    }
    operations[operationKey(name, `${name} ${pattern}`)] = operation;
  }

  const servers = options.urls.map((url, index): [string, object] => [
    `broker${index || ''}`,
    { host: url.toString().split('//')[1], protocol: 'amqp1', protocolVersion: '1.0' },
  ]);
  return {
    asyncapi: '3.0.0',
    info,
    defaultContentType: JSON_TYPE,
    servers: Object.fromEntries(servers),
    channels,
    operations,
    components: { schemas: schemas.components },
  };
}
