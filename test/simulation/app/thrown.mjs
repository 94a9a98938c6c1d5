// What user code can throw.
import { BadRequestException } from '@nestjs/common';
import { RpcException } from '@nestjs/microservices';

const fail = () => {
  throw new Error('Do not look at me');
};

function circular() {
  const error = new Error('circular');
  return Object.assign(error, { cause: error, info: { error } });
}

function revoked() {
  const { proxy, revoke } = Proxy.revocable({}, {});
  revoke();
  return proxy;
}

/** `isFinal` marks one that the manual says is not tried again. */
export const THROWN = [
  { name: 'an Error', weight: 8, make: () => new Error('no') },
  { name: 'a string', make: () => 'no' },
  { name: 'undefined', make: () => undefined },
  { name: 'null', make: () => null },
  { name: 'a bigint', make: () => 1n },
  { name: 'a symbol', make: () => Symbol('no') },
  { name: 'an object without a prototype', make: () => Object.create(null) },
  { name: 'a circular error', make: circular },
  { name: 'a revoked proxy', make: revoked },
  { name: 'an error longer than a frame', make: () => new Error('no'.repeat(1000)) },
  {
    name: 'an error with odd fields',
    make: () => Object.assign(new Error(), { message: 5n, condition: 7, stack: {} }),
  },
  {
    name: 'an error whose getters throw',
    make: () => Object.create(Error.prototype, { message: { get: fail }, name: { get: fail }, stack: { get: fail } }),
  },
  { name: 'an RpcException with a bigint', make: () => new RpcException({ cents: 1n }) },
  { name: 'a validation error with a bigint', isFinal: true, make: () => new BadRequestException([{ minimum: 0n }]) },
];

/** Handlers have `@AcceptOn` for it. */
export class Harmless extends Error {}

export function drawThrown(world, random) {
  const thrown = random.weighted(THROWN);
  world.tally('thrown', thrown.name);
  return thrown;
}
