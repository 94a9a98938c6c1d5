// What the driver and the consumers agree on. A message's number says which pattern it goes to.

export const ORDERED = 'chaos.ordered';
export const BATCHED = 'chaos.batched';
export const REQUESTS = 'chaos.requests';
export const TRANSACTIONAL = 'chaos.transactional';
/** Where the transactional handler emits to. Its input counts as done only when that has been handled. */
export const OUTPUTS = 'chaos.outputs';

export const MIX = [...Array(4).fill([ORDERED, BATCHED]).flat(), REQUESTS, TRANSACTIONAL];
export const patternOf = (n) => MIX[n % MIX.length];

export const KEYS = 13;
/** An ordered message has this blank, into which the network writes its place on the way to a consumer. */
export const BLANK_STAMP = '~'.repeat(10);

export const STALL_TIMEOUT = 3000;
