import type { WritePacket } from '@nestjs/microservices';
import { SendError, type SendOptions } from '../../client/index.js';
import { roughSizeOf, type SendObserver } from '../../client/internal.js';
import { quoted } from '../../codec/printable.js';
import { deferred } from '../../timing/waiting.js';
import type { Place } from '../address-book.js';
import type { AmqpRuntime } from '../amqp.runtime.js';
import { requestTimeoutOf, type PreparedRequest } from '../producing/requester.js';
import type { Output, TransactionScope } from '../transactions/transaction-scope.js';
import type { SendGate } from './send-gate.js';

const within = (options: SendOptions | undefined, timeout: number | undefined): SendOptions | undefined =>
  timeout === undefined ? options : { ...options, timeout };

/** Emits a fixed message once the gate lets it pass. Its transaction stays open until then. Throws SendBufferFullError. */
export function emitThrough(
  gate: SendGate,
  runtime: AmqpRuntime,
  { place, message, options }: Output,
  emit: { pattern: string; checking: Promise<unknown> | undefined; scope: TransactionScope | undefined },
  observer: SendObserver,
): void {
  const { pattern, checking, scope } = emit;
  const hasLeft = deferred();
  gate.enter({
    pattern,
    checking,
    key: place.key,
    transaction: scope,
    size: roughSizeOf(message, runtime.options),
    timeout: options?.timeout ?? runtime.options.sendTimeout,
    pass(timeLeft) {
      hasLeft.resolve();
      if (scope) scope.submit(runtime, { place, message, options }, observer);
      else runtime.connection.senderTo(place.address, place.key).dispatch(message, observer, within(options, timeLeft));
    },
    fail(error) {
      hasLeft.resolve();
      observer.reject(error);
    },
  });
  if (scope?.hasEnded === false) void scope.join(() => hasLeft.promise);
}

/** Starts a request once the gate lets it pass. Returns how to give it up. Throws SendBufferFullError. */
export function requestThrough(
  gate: SendGate,
  runtime: AmqpRuntime,
  { pattern, place, request }: { pattern: string; place: Place; request: PreparedRequest },
  start: (timeLeft: number | undefined) => () => void,
  callback: (packet: WritePacket) => void,
): () => void {
  const { message, options } = request.outgoing;
  let giveUp = gate.enter({
    pattern,
    checking: request.checking,
    key: place.key,
    transaction: undefined,
    size: roughSizeOf(message, runtime.options),
    timeout: requestTimeoutOf(runtime, options),
    pass: (timeLeft) => void (giveUp = start(timeLeft)),
    // Nest's observer takes a falsy error for no error.
    fail: (error) => callback({ err: error || new SendError(`The schema of ${quoted(pattern)} failed`) }),
  });
  return () => giveUp();
}
