import { HttpException } from '@nestjs/common';
import { RpcException } from '@nestjs/microservices';
import { DecodeError } from '../../codec/errors.js';
import { jsonWithBigIntegers, printable, tryReading } from '../../codec/printable.js';
import { ContractError } from '../contracts/contract.error.js';
import { HandlerTimeoutError, MessageRejected, UnknownSubjectError } from './outcome.errors.js';

/** What Nest tells a caller about an error that is not meant for it. */
export const INTERNAL_ERROR = Object.freeze({ status: 'error', message: 'Internal server error' });

/** ValidationPipe and the parse pipes throw one of these. Wrapping it in an RpcException is a common habit. */
function validationResponseOf(error: unknown): object | undefined {
  // At another stage it is about what the handler has sent, and so no fault of the message that it handles.
  if (error instanceof ContractError && error.stage === 'arrival')
    return { message: error.problems, error: 'Bad Request', statusCode: 400 };
  const inner: unknown = error instanceof RpcException ? error.getError() : error;
  if (Array.isArray(inner)) return inner.length > 0 && inner.every(isValidationError) ? { message: inner } : undefined;
  if (!(inner instanceof HttpException) || ![400, 422].includes(inner.getStatus())) return undefined;
  const response = inner.getResponse();
  return typeof response === 'object' ? response : { message: response };
}

function isValidationError(item: unknown): boolean {
  return (
    typeof item === 'object' && item !== null && 'property' in item && ('constraints' in item || 'children' in item)
  );
}

/** The error of a batch may have a problem for each of its messages, and is asked about for each. */
const knownDetails = new WeakMap<object, string | undefined>();

/** What is wrong with the payload, if the error is a validation failure. */
export function validationDetailsOf(error: unknown): string | undefined {
  if (typeof error !== 'object' || error === null) return undefined;
  if (!knownDetails.has(error))
    knownDetails.set(
      error,
      tryReading(() => describeValidation(error)),
    );
  return knownDetails.get(error);
}

function describeValidation(error: unknown): string | undefined {
  const response = validationResponseOf(error) as { message?: unknown } | undefined;
  if (!response) return undefined;
  const problems = [response.message ?? 'no details'].flat().map((problem: unknown) => {
    if (typeof problem === 'string') return problem;
    return isValidationError(problem)
      ? `${(problem as { property: string }).property} is invalid`
      : (tryReading(() => jsonWithBigIntegers(problem)) ?? 'details that are not JSON');
  });
  return printable(`Validation failed: ${problems.join('; ')}`);
}

/** The reply for an error that no filter took, or `undefined` where Nest's own filter knows best. */
export function replyFor(error: unknown): object | undefined {
  try {
    return describeForCaller(error);
  } catch {
    return INTERNAL_ERROR;
  }
}

function describeForCaller(error: unknown): object | undefined {
  const validation = validationResponseOf(error);
  const isWrapped = error instanceof RpcException;
  if (validation && !(isWrapped && Array.isArray(error.getError())))
    return JSON.parse(jsonWithBigIntegers({ status: 'error', ...validation })) as object;
  if (isWrapped) return error.getError() instanceof Error ? INTERNAL_ERROR : undefined;
  if (error instanceof MessageRejected) {
    return { status: 'error', message: error.message, condition: error.condition, info: error.info };
  }
  return error instanceof HandlerTimeoutError ? { status: 'error', message: error.message } : INTERNAL_ERROR;
}

/** The reply for a request that never reached a handler. A deserializer's own error is internal. */
export function replyForUnreadable(error: unknown): object {
  const isOurs = error instanceof DecodeError || error instanceof UnknownSubjectError;
  return isOurs ? { status: 'error', message: (error as Error).message } : INTERNAL_ERROR;
}

/** Whether the caller learns all there is to know, so that a log line would add nothing. */
export function isMeantForCaller(error: unknown): boolean {
  return replyFor(error) !== INTERNAL_ERROR && !(error instanceof HandlerTimeoutError);
}
