// Faults that a proxy aims at the frames of a transaction. Each takes a count, by which it varies, and resolves once it has struck.

/** An amqp-value section that holds a discharge, whose last field, `fail`, is false. */
const DISCHARGE = Buffer.from([0x00, 0x53, 0x77, 0x00, 0x53, 0x32]);
const FALSE = 0x42;

export const isCommit = ({ payload }, from) =>
  from === 'client' && payload?.includes(DISCHARGE) && payload.at(-1) === FALSE;
const isWork = (kind, role, side) => (frame, from) =>
  from === side &&
  frame.body?.kind === kind &&
  frame.body.role === role &&
  frame.body.state?.kind === 'transactional-state';
const isSend = isWork('transfer', undefined, 'client');
const isSendOutcome = isWork('disposition', 'receiver', 'broker');
const isAccept = isWork('disposition', 'receiver', 'client');
const isAnswer = ({ body }, from) => from === 'broker' && body?.role === 'receiver' && body.state?.kind === 'accepted';

const MOMENTS = [isSend, isSendOutcome, isAccept, isCommit, isAnswer];
const LINKS = [
  (attach) => attach.role === 'sender',
  (attach) => attach.target?.kind === 'coordinator',
  (attach) => attach.role === 'receiver' && attach.target?.kind !== 'coordinator',
];

export function transactionFaults(proxy, { stallFor, patience }) {
  /** Acts just before the frame is passed on. */
  const at = (moment, act) => proxy.once(moment, (frame) => act(frame) ?? frame, patience);
  return {
    /** Every other cut lets the frame through first. */
    cuts: (count) =>
      at(MOMENTS[count % MOMENTS.length], () => void (count % 2 ? setImmediate(() => proxy.cut()) : proxy.cut())),

    /** Holds a commit or its answer, and all that follows it, for longer than the client waits. */
    async stalls(count) {
      await at(count % 2 ? isAnswer : isCommit, () => void (proxy.delay = stallFor));
      proxy.delay = 0;
      await new Promise((resolve) => setTimeout(resolve, stallFor));
    },

    /** Ends the input's link, the coordinators or the senders. */
    detaches: (count) => at(MOMENTS[count % MOMENTS.length], () => void proxy.detachLinks(LINKS[count % LINKS.length])),

    /** Makes the broker seem to refuse a send. */
    refusals: () =>
      at(isSendOutcome, (frame) => ({
        ...frame,
        body: { ...frame.body, state: { ...frame.body.state, outcome: { kind: 'rejected' } } },
      })),
  };
}
