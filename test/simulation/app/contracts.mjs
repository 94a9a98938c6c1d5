// Contracts whose schemas answer at once, in a promise job, or after a while.
import { defineEvent, defineRequest } from 'nestjs-amqp10';

/** A schema that refuses a payload by its text, and reads that only when it answers. */
function schemaOf(world, pace, isInvalid) {
  const judge = (value) => {
    const text = Buffer.isBuffer(value) ? value.toString() : JSON.stringify(value);
    return isInvalid(text) ? { issues: [{ message: 'is invalid' }] } : { value };
  };
  const wait = () => (pace === 'slow' ? world.sleep(world.random.fork(world.name('check')).pick([1, 30])) : undefined);
  const validate = pace === 'sync' ? judge : (value) => Promise.resolve(wait()).then(() => judge(value));
  return { '~standard': { vendor: 'simulation', validate } };
}

/** Also refuses what has been scribbled on, which no schema should ever see. */
const isSpoilt = (text) => /invalid|scribbled|#|\?"/.test(text);

/** The contract of one of the plan's patterns, if it has one. */
export function contractOf(world, { name, isRequest, schemaPace }) {
  if (!schemaPace) return undefined;
  const schema = schemaOf(world, schemaPace, isSpoilt);
  return isRequest ? defineRequest(name, schema, schema) : defineEvent(name, schema);
}

/** What an output is emitted under. Contracts of any pace and plain patterns share an address. */
export function outputPattern(world, name, id) {
  if (!world.plan.checksOutputs) return name;
  const paces = ['sync', 'async', 'slow', ...(id.endsWith('?') ? [] : [undefined])];
  return contractOf(world, { name, schemaPace: world.random.fork(`pace ${id}`).pick(paces) }) ?? name;
}
