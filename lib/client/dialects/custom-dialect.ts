import { AmqpError } from '../../codec/errors.js';
import { reasonOf } from '../../codec/printable.js';
import { bounded } from '../../timing/waiting.js';
import { callHarmlessly } from '../connecting/listeners.js';
import { asAmqpError, waitingFor } from '../errors.js';
import type { BrokerTraits } from '../links/link-plan.js';
import { atOnce } from '../options/at-once.js';
import type { Delivery } from '../receiving/delivery.js';
import type { SourcePlan } from '../receiving/receiving-dialect.js';
import type { Dialect } from './dialect.js';

type Member = (...args: unknown[]) => unknown;
type Guard = (member: Member, label: string) => Member;

/** A dialect or a plan may be used again, and must not gather a guard each time. */
const guarded = new WeakSet<object>();

const answersAtOnce: Guard =
  (member, label) =>
  (...args) =>
    atOnce(member(...args), label);

/** It runs while a frame is read, where a throw would end the whole connection. */
const refusesLink: Guard = (check, label) => (remote) => {
  try {
    return atOnce(check(remote), label);
  } catch (error) {
    return asAmqpError(error, reasonOf);
  }
};

/** A message is delivered and settled whatever its upkeep does. It would otherwise come back without end. */
const holdsHarmlessly: Guard = (hold, label) => (delivery) => {
  let stop: (() => unknown) | undefined;
  callHarmlessly((held) => (stop = atOnce(hold(held), label) as typeof stop), delivery as Delivery, label);
  return () => stop && callHarmlessly(stop, undefined, label);
};

/** A rejection without a reason would pass for a success. */
const failsWithReason: Guard =
  (member, label) =>
  async (...args) => {
    try {
      return await member(...args);
    } catch (error) {
      if (error === undefined) throw new AmqpError(`${label} failed without a reason`);
      throw error;
    }
  };

const PLAN_GUARDS: { [Name in keyof SourcePlan]?: Guard } = {
  check: refusesLink,
  hold: holdsHarmlessly,
  resume: answersAtOnce,
};

/** Without a time limit, a link that attaches again would wait for its plan in silence. */
const guardsPlan =
  (timeout: number): Guard =>
  (member, label) =>
  async (...args) => {
    const plan = await bounded(Promise.resolve(member(...args)), { timeout }, waitingFor(label.replace('The', 'the')));
    return guardMembers(plan as SourcePlan, PLAN_GUARDS);
  };

const dialectGuards = (timeout: number): { [Name in keyof (Dialect & BrokerTraits)]?: Guard } => ({
  source: guardsPlan(timeout),
  target: guardsPlan(timeout),
  temporarySource: guardsPlan(timeout),
  schedule: failsWithReason,
  checkMessage: answersAtOnce,
  translateOutcome: answersAtOnce,
  replyRoute: answersAtOnce,
  transactionEntityOf: answersAtOnce,
});

/** Keeps a fault in the application's dialect to the link or the message that it is about. Built-in ones need none of it. */
export function guardDialect(dialect: Dialect, operationTimeout: number): Dialect {
  return guardMembers(dialect, dialectGuards(operationTimeout));
}

/** The object stays the same, since it may have private fields, or change later. */
function guardMembers<Owner extends object>(owner: Owner, guards: Record<string, Guard>): Owner {
  for (const [name, guard] of Object.entries(guards)) {
    const member: unknown = Reflect.get(owner, name);
    if (typeof member !== 'function' || guarded.has(member)) continue;
    const replacement = guard((member as Member).bind(owner), `The dialect's ${name}`);
    guarded.add(replacement);
    Reflect.set(owner, name, replacement);
  }
  return owner;
}
