// The functions that an application gives to the transport, each of which misbehaves now and then.
import { describe } from '../broker/queue.mjs';
import { nameOf } from '../world/world.mjs';
import { UNSERIALIZABLE } from './emitter.mjs';
import { hangOf } from './scripts.mjs';
import { drawThrown } from './thrown.mjs';

const flawOf = ({ plan }, { messageId }) => plan.messages.find(({ id }) => id === messageId)?.flaw;

function fail(world, label) {
  throw drawThrown(world, world.random.fork(label)).make();
}

/** The options of the module that hold user code. */
export function extensionsOf(instance) {
  const { world } = instance;
  const { hasBadHook, hasDeserializer, hasSerializer, hasInstrumentation } = world.plan;
  const badHook = { onError: () => fail(world, world.name('hook')) };
  return {
    errorHooks: [
      ...(hasBadHook ? [badHook] : []),
      {
        onError: (event) => noteReport(instance, event),
        onBreaker: ({ state, pattern }) => world.note('breaker', { state, pattern, instance: instance.name }),
      },
    ],
    deserializer: hasDeserializer ? deserializer(world) : undefined,
    serializer: hasSerializer ? serializer(world) : undefined,
    instrumentation: hasInstrumentation ? instrumentation(world) : undefined,
  };
}

export function keyFunction(world) {
  return (_payload, message) =>
    flawOf(world, message) === 'key function throws' ? fail(world, message.messageId) : message.groupId;
}

function noteReport({ world, name }, { error, scope, action, pattern, message, retryIn }) {
  const id = message && (describe(message).id ?? message.messageId);
  const text = ['ConsumerStalledError', 'UnsupportedError'].includes(nameOf(error)) ? error.message : undefined;
  world.note('reported', { error: nameOf(error), scope, action, pattern, id, instance: name, text, retryIn });
}

function deserializer(world) {
  return {
    async deserialize(payload, { message }) {
      if (message.correlationId !== undefined) return payload;
      const random = world.random.fork(world.name(`read ${message.messageId}/`));
      const hangs = random.chance(world.plan.trouble / 8);
      if (hangs) world.note('deserializer hangs', { id: message.messageId });
      if (hangs || random.chance(0.5)) await world.sleep(hangs ? hangOf(world) : random.pick([1, 30]));
      if (flawOf(world, message) === 'deserializer throws') fail(world, message.messageId);
      // It is given the bytes of JSON that the transport could not read.
      return Buffer.isBuffer(payload) && message.contentType === 'application/json' ? JSON.parse(payload) : payload;
    },
  };
}

function serializer(world) {
  return {
    serialize({ data, response, err }) {
      if (Buffer.isBuffer(data) ? data.includes(UNSERIALIZABLE) : data?.id.endsWith(UNSERIALIZABLE)) {
        fail(world, world.name('serializer'));
      }
      return data ?? response ?? err;
    },
  };
}

function instrumentation(world) {
  const random = world.random.fork(world.name('instrumentation'));
  const mayFail = (where) => {
    if (!random.chance(0.08)) return;
    world.note('instrumentation throws', { where });
    fail(world, random.next());
  };
  return {
    onSend() {
      mayFail('before a send');
      return () => mayFail('after a send');
    },
    async onProcess(_operation, run) {
      mayFail('before a handler');
      await run();
      mayFail('after a handler');
    },
  };
}
