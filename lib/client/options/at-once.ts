import { types } from 'node:util';
import { ignore } from '../../timing/waiting.js';
import { ConfigurationError } from '../errors.js';

/** Refuses a promise from a function of the application. It would pass for an answer, and its rejection would end the process. */
export function atOnce<Answer>(answer: Answer, name: string): Answer {
  if (!types.isPromise(answer)) return answer;
  answer.catch(ignore);
  throw new ConfigurationError(`${name} gave a promise. It has to answer at once`);
}
