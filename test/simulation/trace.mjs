const LONGEST_BODY = 40;

function fieldsOf(record) {
  const show = (name, value) => {
    if (name === 'body' && value.length > LONGEST_BODY) return `${value.slice(0, LONGEST_BODY)}...`;
    return typeof value === 'object' ? JSON.stringify(value) : value;
  };
  const isSet = ([, value]) => value !== undefined && value !== false;
  return Object.entries(record)
    .filter(isSet)
    .map(([name, value]) => `${name}=${show(name, value)}`)
    .join(' ');
}

/** A run for a reader: its plan, and then a line for each step with its time. */
export function traceOf({ plan, journal }) {
  const { seed, way, patterns, messages, faults, timeouts, ...rest } = plan;
  return [
    `Seed ${seed}, on a broker that ${way.name}`,
    `  ${fieldsOf({ ...timeouts, ...rest })}`,
    ...[...patterns, ...messages].map((part) => `  ${fieldsOf({ ...part, body: undefined })}`),
    `  faults: ${faults.map(({ fault }) => fault.name).join(', ') || 'none'}`,
    ...journal.map(({ kind, step, time, ...fields }) => {
      return `${String(step).padStart(5)} ${String(time).padStart(7)} ms  ${kind} ${fieldsOf(fields)}`;
    }),
  ].join('\n');
}
