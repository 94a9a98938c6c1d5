import { Logger } from '@nestjs/common';
import { quoted, reasonOf } from '../../codec/printable.js';
import { isListSchema, isStandardSchema, type StandardSchema } from '../contracts/schema.js';
import { DtoSchemas, REFERENCE } from './dto-schemas.js';

/** Converts a Standard Schema whose library does not. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- so that a library's own converter fits
export type JsonSchemaConverter = (schema: any) => object;

/** The Standard JSON Schema interface (standardschema.dev/json-schema). */
interface Convertible {
  jsonSchema?: { input(options: { target: string }): object };
}

/** The JSON Schemas of a document's payloads, whichever library describes them. */
export class PayloadSchemas {
  private readonly dtos = new DtoSchemas();
  private readonly selfReferring: Record<string, object> = {};

  constructor(private readonly convert: JsonSchemaConverter | undefined) {}

  get components(): Record<string, object> {
    return { ...this.dtos.used, ...this.selfReferring };
  }

  /** What a schema or a parameter's type takes. `name` is the key of its message. */
  of(schema: unknown, name: string): object {
    if (isListSchema(schema)) return { type: 'array', items: this.of(schema[0], name) };
    return isStandardSchema(schema) ? this.rebased(this.converted(schema, name), name) : this.dtos.of(schema);
  }

  /** A schema's input is what travels. AsyncAPI's own schema format extends draft 7. */
  private converted(schema: StandardSchema, name: string): object {
    const { jsonSchema } = schema['~standard'] as Convertible;
    let problem = `${schema['~standard'].vendor} gives no JSON Schema by itself. Pass its converter as toJsonSchema`;
    try {
      const converted = jsonSchema ? jsonSchema.input({ target: 'draft-07' }) : this.convert?.(schema);
      if (converted) return Object.fromEntries(Object.entries(converted).filter(([key]) => key !== '$schema'));
    } catch (error) {
      problem = reasonOf(error);
    }
    new Logger('AsyncApi').warn(`The payload of ${quoted(name)} is left undescribed: ${problem}`);
    return {};
  }

  /** A schema that refers to its own parts becomes a component, so that those references have a place to point to. */
  private rebased(schema: object, name: string): object {
    const json = JSON.stringify(schema);
    if (!json.includes('"$ref":"#')) return schema;
    const key = `${name}.${Object.keys(this.selfReferring).length + 1}`;
    this.selfReferring[key] = JSON.parse(json.replaceAll('"$ref":"#', `"$ref":"${REFERENCE}${key}`)) as object;
    return { $ref: REFERENCE + key };
  }
}
