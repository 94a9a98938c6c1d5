import { defaultMetadataStorage } from 'class-transformer/cjs/storage.js';
import { validationMetadatasToSchemas } from 'class-validator-jsonschema';

export const REFERENCE = '#/components/schemas/';
const PRIMITIVES = new Map<unknown, string>([
  [String, 'string'],
  [Number, 'number'],
  [Boolean, 'boolean'],
  [Array, 'array'],
]);

/** JSON Schemas for the DTOs that handlers use, and for those nested in them. */
export class DtoSchemas {
  readonly used: Record<string, object> = {};
  private readonly known: Record<string, object> = validationMetadatasToSchemas({
    refPointerPrefix: REFERENCE,
    classTransformerMetadataStorage: defaultMetadataStorage,
  });

  /** The schema of a parameter's type. One without validation rules takes anything. */
  of(type: unknown): object {
    if (PRIMITIVES.has(type)) return { type: PRIMITIVES.get(type) };
    if (typeof type !== 'function' || !Object.hasOwn(this.known, type.name)) return {};
    this.use(type.name);
    return { $ref: REFERENCE + type.name };
  }

  private use(name: string): void {
    if (Object.hasOwn(this.used, name)) return;
    this.used[name] = this.known[name] ?? { type: 'object' };
    for (const [, nested] of JSON.stringify(this.used[name]).matchAll(/"\$ref":"#\/components\/schemas\/([^"]+)"/g))
      this.use(nested);
  }
}
