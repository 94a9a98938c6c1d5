import { ACCEPT_CHECKS } from './accepts.mjs';
import { ADMISSION_CHECKS } from './admission.mjs';
import { CLOSING_CHECKS } from './closing.mjs';
import { CONTRACT_CHECKS } from './contracts.mjs';
import { DATABASE_CHECKS } from './database.mjs';
import { History } from './history.mjs';
import { MESSAGE_CHECKS } from './messages.mjs';
import { ORDER_CHECKS } from './order.mjs';
import { OUTPUT_CHECKS } from './outputs.mjs';
import { PROCESS_CHECKS } from './process.mjs';
import { STALL_CHECKS } from './stalls.mjs';

/** Each gets the history and `expect(holds, problem)`. */
export const CHECKS = {
  ...PROCESS_CHECKS,
  ...MESSAGE_CHECKS,
  ...OUTPUT_CHECKS,
  ...ACCEPT_CHECKS,
  ...CLOSING_CHECKS,
  ...CONTRACT_CHECKS,
  ...DATABASE_CHECKS,
  ...ORDER_CHECKS,
  ...ADMISSION_CHECKS,
  ...STALL_CHECKS,
};

/** Gives the first problem that each check finds. A check is counted when it had something to judge. */
export function judge({ plan, journal }, tally) {
  const history = new History(plan, journal);
  return Object.entries(CHECKS).flatMap(([check, apply]) => {
    const verdicts = [];
    apply(history, (holds, problem) => verdicts.push({ holds, problem }));
    if (verdicts.length > 0) tally('check', check);
    const broken = verdicts.find(({ holds }) => !holds);
    return broken ? [{ check, problem: broken.problem }] : [];
  });
}
