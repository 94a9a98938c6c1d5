import { ConfigurationError, type ModifyOptions } from '../../client/index.js';
import { checkOptions, flag, isObject, object } from '../../client/internal.js';
import { ACCEPT, deadLetterFor, modifyWith, RELEASE, type Verdict } from '../consuming/verdict.js';
import { handlerDecorator, type HandlerDecorator } from './handler-metadata.js';

/** An error class, or a predicate over what was thrown. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- so that `(error) => error.code` needs no annotation
export type ErrorMatcher = (abstract new (...args: never[]) => unknown) | ((error: any) => boolean);

function settleOn(decorator: string, given: unknown[], verdictFor: (error: unknown) => Verdict): HandlerDecorator {
  const matchers = given.flat();
  if (!matchers.every((matcher) => typeof matcher === 'function')) {
    throw new ConfigurationError(
      `${decorator} takes error classes and predicates. One that is undefined may come from a circular import`,
    );
  }
  return handlerDecorator(decorator, { on: { matchers: matchers as ErrorMatcher[], verdictFor } });
}

/** Accepts the message when the handler throws a matching error. With no matcher, any error matches. */
export function AcceptOn(...matchers: ErrorMatcher[]): HandlerDecorator {
  return settleOn('@AcceptOn', matchers, () => ACCEPT);
}

/** Dead-letters the message at once when the handler throws a matching error. */
export function RejectOn(...matchers: ErrorMatcher[]): HandlerDecorator {
  return settleOn('@RejectOn', matchers, deadLetterFor);
}

/** Gives the message back to the broker when the handler throws a matching error. */
export function ReleaseOn(...matchers: ErrorMatcher[]): HandlerDecorator {
  return settleOn('@ReleaseOn', matchers, () => RELEASE);
}

/** Gives the message back, by default as a failed delivery, when the handler throws a matching error. */
export function ModifyOn(...matchersAndOptions: (ErrorMatcher | ModifyOptions)[]): HandlerDecorator {
  const options = (matchersAndOptions.find(isObject) ?? {}) as ModifyOptions;
  checkOptions(options, { deliveryFailed: flag, undeliverableHere: flag, annotations: object }, '@ModifyOn');
  return settleOn(
    '@ModifyOn',
    matchersAndOptions.filter((entry) => entry !== options),
    () => modifyWith(options),
  );
}
