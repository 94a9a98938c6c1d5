import { ContractError, type ContractStage } from './contract.error.js';
import { loadDtoValidation, validateDto } from './dto-validation.js';
import {
  isListSchema,
  isStandardSchema,
  PRIMITIVES,
  type Schema,
  type StandardIssue,
  type StandardResult,
  type StandardSchema,
} from './schema.js';

type Result = StandardResult<unknown>;
type Soon<Value> = Value | Promise<Value>;

interface ZodSchema extends StandardSchema {
  safeParseAsync(value: unknown): Promise<{ data?: unknown; error?: { issues: StandardIssue[] } }>;
}

/** A value that has passed. It is boxed, since it may look like a promise itself. */
export interface Checked {
  value: unknown;
}

/** Goes by `then`, since a schema's promise may be of another realm or library. */
export function isPending<Value>(result: Soon<Value>): result is Promise<Value> {
  return typeof (result as Partial<Promise<Value>>).then === 'function';
}

/** Checks a value, at once unless its schema is asynchronous. Throws or rejects with ContractError, or with the schema's own error. */
export function check(schema: Schema, value: unknown, pattern: string, stage: ContractStage): Soon<Checked> {
  const unwrap = (result: Result): Checked => {
    if (result.issues) throw new ContractError(pattern, stage, result.issues);
    return { value: result.value };
  };
  const result = validate(schema, value);
  return isPending(result) ? Promise.resolve(result).then(unwrap) : unwrap(result);
}

/** Rejects with ConfigurationError if the schema needs a package that is missing. */
export async function loadValidationFor(schema: Schema): Promise<void> {
  if (isListSchema(schema)) await loadValidationFor(schema[0]);
  else if (!isStandardSchema(schema) && !PRIMITIVES.has(schema)) await loadDtoValidation();
}

function validate(schema: Schema, value: unknown): Soon<Result> {
  if (isStandardSchema(schema))
    return isZod(schema) ? validateWithZod(schema, value) : schema['~standard'].validate(value);
  if (isListSchema(schema)) return validateList(schema[0], value);
  const primitive = PRIMITIVES.get(schema);
  if (!primitive) return validateDto(schema, value);
  return typeof value === primitive ? { value } : { issues: [{ message: `must be a ${primitive}` }] };
}

function isZod(schema: StandardSchema): schema is ZodSchema {
  return schema['~standard'].vendor === 'zod' && 'safeParseAsync' in schema;
}

/**
 * Zod's standard method starts an asynchronous refinement twice, and leaves the first promise unhandled. So a lookup that
 * failed in one would end the process.
 */
async function validateWithZod(schema: ZodSchema, value: unknown): Promise<Result> {
  const { data, error } = await schema.safeParseAsync(value);
  return error ? { issues: error.issues } : { value: data };
}

async function validateList(schema: Schema, list: unknown): Promise<Result> {
  if (!Array.isArray(list)) return { issues: [{ message: 'must be an array' }] };
  const results = await Promise.all(list.map(async (item) => validate(schema, item)));
  const issues = results.flatMap(
    (result, index) =>
      result.issues?.map((issue) => ({ ...issue, message: issue.message, path: [index, ...(issue.path ?? [])] })) ?? [],
  );
  return results.some((result) => result.issues)
    ? { issues }
    : { value: results.map((result) => (result as Checked).value) };
}
