/**
 * Makes `instanceof` work across the ESM and CommonJS copies of this package, which one process may both load.
 * Subclasses keep the ordinary check. It never throws, as it otherwise would for a revoked proxy that someone has thrown.
 */
export function brand(type: { prototype: object }, name: string): void {
  const mark = Symbol.for(`nestjs-amqp10.${name}`);
  Object.defineProperty(type.prototype, mark, { value: true });
  Object.defineProperty(type, Symbol.hasInstance, {
    value(this: unknown, candidate: unknown): boolean {
      try {
        if (this !== type) return Function.prototype[Symbol.hasInstance].call(this, candidate);
        return typeof candidate === 'object' && candidate !== null && mark in candidate;
      } catch {
        return false;
      }
    },
  });
}
