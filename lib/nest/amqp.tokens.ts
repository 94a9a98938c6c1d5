import { Inject } from '@nestjs/common';

export const DEFAULT_NAME = 'default';

/** The injection token of a connection's {@link AmqpClientProxy}. */
export function getAmqpClientToken(name: string = DEFAULT_NAME): symbol {
  return Symbol.for(`nestjs-amqp10.client.${name}`);
}

/** The injection token of a connection's {@link AmqpServer}. */
export function getAmqpServerToken(name: string = DEFAULT_NAME): symbol {
  return Symbol.for(`nestjs-amqp10.server.${name}`);
}

/** Binds a handler to one connection: `@EventPattern('x', getAmqpTransportId('billing'))`. */
export function getAmqpTransportId(name: string = DEFAULT_NAME): symbol {
  return Symbol.for(`nestjs-amqp10.transport.${name}`);
}

/** Injects the {@link AmqpClientProxy} of the default connection, or of a named one. */
export function InjectAmqpClient(name?: string): PropertyDecorator & ParameterDecorator {
  return Inject(getAmqpClientToken(name));
}
