// Delivery ids, transfer ids and delivery counts are 32-bit serial numbers (RFC 1982): they wrap around.

export function serialAdd(serial: number, count: number): number {
  return (serial + count) >>> 0;
}

/** How far `to` is ahead of `from`; negative if it is behind. */
export function serialDistance(from: number, to: number): number {
  return (to - from) | 0;
}

/** What is left of an allowance that the peer granted when its count was `theirs`, now that ours is `ours`. */
export function allowanceLeft(allowance: number, theirs: number, ours: number): number {
  return Math.max(0, allowance - Math.max(0, serialDistance(theirs, ours)));
}
