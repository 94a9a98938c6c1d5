// What a handler does in one run. It is drawn from the message and the number of the run, not from their timing.
import { MessageModified, MessageRejected, MessageReleased } from 'nestjs-amqp10';
import { drawThrown, Harmless } from './thrown.mjs';

/** From this run on a message makes no more trouble, unless it is poison. */
const LAST_TROUBLED_RUN = 3;

const throwing = (result, make) => () => ({ result, make });

/** `draw` gives the `result` for the journal and what to throw, or how long to take. */
export const TROUBLES = [
  {
    name: 'throws',
    weight: 8,
    draw({ world, random }) {
      const { make, name, isFinal } = drawThrown(world, random);
      return { result: isFinal ? 'rejected' : 'failed', make, thrown: name };
    },
  },
  { name: 'throws what @AcceptOn takes', draw: throwing('excused', () => new Harmless()) },
  { name: 'throws MessageRejected', draw: throwing('rejected', () => new MessageRejected()) },
  { name: 'throws MessageReleased', draw: throwing('released', () => new MessageReleased()) },
  { name: 'throws MessageModified', draw: throwing('released', () => new MessageModified()) },
  { name: 'is slow', weight: 2, canBeSync: false, draw: ({ random }) => ({ duration: random.pick([400, 1400]) }) },
  { name: 'hangs', weight: 2, canBeSync: false, draw: ({ world }) => ({ duration: hangOf(world) }) },
  {
    name: 'hangs for good',
    weight: 2,
    canBeSync: false,
    fits: ({ timeout }) => timeout,
    draw: () => ({ duration: Infinity }),
  },
];

export const SETTLEMENTS = [
  { name: 'accept', weight: 6 },
  { name: 'reject' },
  { name: 'release', givesBack: true },
  { name: 'modify', givesBack: true },
];

/** Long enough for a stall to be reported. */
export const hangOf = ({ plan }) => 2 * plan.timeouts.stallTimeout + 5000;

/** `number` counts the runs of this handler on these messages. */
export function drawScript(world, random, { pattern, shape, messages, number }) {
  const mayTrouble = number <= LAST_TROUBLED_RUN;
  const script = {
    result: 'ok',
    mayTrouble,
    duration: shape === 'sync' ? 0 : pattern.isBusy ? 200 : random.pick([0, 0, 3, 40, 150]),
    values: shape === 'Observable' ? random.between(0, 4) : 1,
  };
  if (pattern.repliesAtLength) Object.assign(script, { duration: 200, values: 4 });
  if (pattern.breaker && world.time < world.databaseIsBackAt) {
    return {
      ...script,
      values: 0,
      result: 'failed',
      thrown: 'an outage',
      make: () => new Error('down'),
      settlements: [],
    };
  }
  const possible = TROUBLES.filter(({ canBeSync = true, fits }) => {
    return (canBeSync || shape !== 'sync') && (!fits || fits(pattern));
  });
  const isPoison = messages.some(({ isPoison }) => isPoison);
  if (isPoison || (mayTrouble && random.chance(world.plan.trouble))) {
    const { name, draw } = isPoison ? TROUBLES[0] : random.weighted(possible);
    world.tally('handler', name);
    Object.assign(script, draw({ world, random }));
  }
  script.settlements = messages.map(() => drawSettlement(world, random, pattern, shape, script));
  return script;
}

/** Without `after`, it settles before it ends. A transaction that `isAwaited` fails the handler if it rolls back. */
function drawSettlement(world, random, { isManual, acceptsIn, transaction, handlers }, shape, { result, mayTrouble }) {
  const must = isManual && result === 'ok';
  const may = !transaction && handlers.length === 1 && random.chance(0.08);
  if (!must && !may) return undefined;
  const { name } = random.weighted(SETTLEMENTS.filter(({ givesBack }) => mayTrouble || !givesBack));
  const after = random.chance(world.plan.trouble / 4) ? hangOf(world) : random.pick([undefined, 0, 200]);
  const settlement = { action: name, after: must ? after : undefined };
  if (!must || !acceptsIn || name !== 'accept') return settlement;
  return { ...settlement, isInTransaction: true, isAwaited: shape === 'Promise' && random.chance(0.7) };
}
