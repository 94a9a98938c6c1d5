import type { Type } from '@nestjs/common';

/** What this package needs of a Standard Schema (standardschema.dev), as zod, valibot and ArkType make them. */
export interface StandardSchema<Input = unknown, Output = Input> {
  readonly '~standard': {
    readonly vendor: string;
    readonly validate: (value: unknown) => StandardResult<Output> | Promise<StandardResult<Output>>;
    readonly types?: { readonly input: Input; readonly output: Output } | undefined;
  };
}

export type StandardResult<Output> =
  { readonly value: Output; readonly issues?: undefined } | { readonly issues: readonly StandardIssue[] };

export interface StandardIssue {
  readonly message: string;
  readonly path?: readonly (PropertyKey | { readonly key: PropertyKey })[] | undefined;
}

/** A Standard Schema, a class-validator DTO, `String`, `Number` or `Boolean`, or one of those in brackets for an array. */
export type Schema = StandardSchema | Type | readonly [StandardSchema | Type];

type InstanceOf<Class> = Class extends StringConstructor
  ? string
  : Class extends NumberConstructor
    ? number
    : Class extends BooleanConstructor
      ? boolean
      : Class extends Type<infer Instance>
        ? Instance
        : never;

type SideOf<Given, Side extends 'input' | 'output'> = Given extends StandardSchema
  ? NonNullable<Given['~standard']['types']>[Side]
  : Given extends readonly [infer Item]
    ? SideOf<Item, Side>[]
    : InstanceOf<Given>;

/** What is sent under a schema. */
export type SchemaInput<Given> = SideOf<Given, 'input'>;
/** What arrives under a schema, after its defaults and transforms. */
export type SchemaOutput<Given> = SideOf<Given, 'output'>;

export const PRIMITIVES = new Map<unknown, string>([
  [String, 'string'],
  [Number, 'number'],
  [Boolean, 'boolean'],
]);

export function isStandardSchema(value: unknown): value is StandardSchema {
  return typeof (value as Partial<StandardSchema> | undefined)?.['~standard']?.validate === 'function';
}

export function isListSchema(schema: unknown): schema is readonly [Schema] {
  return Array.isArray(schema);
}

export function isSchema(value: unknown): value is Schema {
  if (Array.isArray(value)) return value.length === 1 && isSchema(value[0]);
  return isStandardSchema(value) || (typeof value === 'function' && value.prototype !== undefined);
}
