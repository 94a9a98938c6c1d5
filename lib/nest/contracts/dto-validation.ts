import type { Type } from '@nestjs/common';
import type { ValidationError } from 'class-validator';
import { ConfigurationError } from '../../client/index.js';
import type { StandardIssue, StandardResult } from './schema.js';

type ValidateDto = (dto: Type, value: object) => Promise<StandardResult<unknown>>;

let loading: Promise<ValidateDto> | undefined;

/** Rejects with ConfigurationError if class-validator or class-transformer is not installed. */
export function loadDtoValidation(): Promise<ValidateDto> {
  return (loading ??= load());
}

export async function validateDto(dto: Type, value: unknown): Promise<StandardResult<unknown>> {
  const validate = await loadDtoValidation();
  // class-validator finds no rules for anything else, and would let it pass.
  const isObject = typeof value === 'object' && value !== null && !Array.isArray(value) && !ArrayBuffer.isView(value);
  return isObject ? validate(dto, value) : { issues: [{ message: 'must be an object' }] };
}

async function load(): Promise<ValidateDto> {
  // A bundler passes over a missing package only if its import stands in a try block.
  try {
    const { validate } = await import('class-validator');
    const { plainToInstance } = await import('class-transformer');
    return async (dto, plain) => {
      const value = plainToInstance<object, object>(dto, plain);
      const errors = await validate(value, { forbidUnknownValues: false });
      return errors.length === 0 ? { value } : { issues: issuesOf(errors, []) };
    };
  } catch (cause) {
    throw new ConfigurationError(
      'A contract with a DTO class needs two packages: npm install class-validator class-transformer',
      { cause },
    );
  }
}

function issuesOf(errors: ValidationError[], parent: string[]): StandardIssue[] {
  return errors.flatMap(({ property, constraints = {}, children = [] }) => {
    const path = property === undefined ? parent : [...parent, property];
    // The path names the property already.
    const own = Object.values(constraints).map((message) => ({
      path,
      message: message.startsWith(`${property} `) ? message.slice(property.length + 1) : message,
    }));
    return [...own, ...issuesOf(children, path)];
  });
}
