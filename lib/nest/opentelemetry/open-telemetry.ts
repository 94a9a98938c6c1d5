import { context, metrics, propagation, ROOT_CONTEXT, SpanKind, SpanStatusCode, trace } from '@opentelemetry/api';
import type {
  Attributes,
  Context,
  Counter,
  Histogram,
  MeterProvider,
  Span,
  TracerProvider,
  UpDownCounter,
} from '@opentelemetry/api';
import { idText, type Message } from '../../codec/message.js';
import { reasonOf, tryReading } from '../../codec/printable.js';
import { mergeEntries } from '../../codec/typing.js';
import { now } from '../../timing/clock.js';
import type { AmqpInstrumentation, AmqpOperation } from '../amqp.instrumentation.js';
import { observeDatabase } from './database-gauges.js';

const SCOPE = 'nestjs-amqp10';
const SYSTEMS: Record<string, string> = {
  rabbitmq: 'rabbitmq',
  rabbitmq3: 'rabbitmq',
  activemq: 'activemq',
  artemis: 'activemq',
  'service-bus': 'servicebus',
};
const DURATION = {
  unit: 's',
  advice: { explicitBucketBoundaries: [0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10] },
};

/** Options of {@link openTelemetry}. */
export interface OpenTelemetryOptions {
  /** Default: the global one. */
  tracerProvider?: TracerProvider;
  /** Default: the global one, as it is when the first message passes. */
  meterProvider?: MeterProvider;
}

type Kind = 'send' | 'process';

/** Spans and metrics by the messaging semantic conventions, for the option `instrumentation`. */
export function openTelemetry({ tracerProvider, meterProvider }: OpenTelemetryOptions = {}): AmqpInstrumentation {
  const tracer = (tracerProvider ?? trace).getTracer(SCOPE);
  /** An error reply is sent after its handler's span has ended, and still belongs under it. */
  const handling = new WeakMap<Message, Context>();
  const openBreakers = new Set<string>();
  let breakers: UpDownCounter | undefined;
  let instruments: Record<Kind, { count: Counter; duration: Histogram }> | undefined;

  function measure(kind: Kind, operation: AmqpOperation, span: Span): (failure?: { error: unknown }) => void {
    const start = now();
    return (failure) => {
      const attributes = attributesOf(kind, operation);
      if (failure) {
        attributes['error.type'] = tryReading(() => (Object(failure.error) as Partial<Error>).name) ?? '_OTHER';
        span
          .setAttribute('error.type', attributes['error.type'])
          .setStatus({ code: SpanStatusCode.ERROR, message: reasonOf(failure.error) });
      }
      span.end();
      instruments ??= createInstruments(meterProvider ?? metrics);
      instruments[kind].count.add(operation.batch?.length ?? 1, attributes);
      instruments[kind].duration.record((now() - start) / 1000, attributes);
    };
  }

  function startSpan(kind: Kind, operation: AmqpOperation, parent: Context): Span {
    const { destination, batch, message } = operation;
    const attributes = attributesOf(kind, operation);
    if (batch) attributes['messaging.batch.message_count'] = batch.length;
    else if (message.messageId !== undefined) attributes['messaging.message.id'] = idText(message.messageId);
    if (!batch && message.correlationId !== undefined)
      attributes['messaging.message.conversation_id'] = idText(message.correlationId);
    // A message whose sender has given it a context is linked to the span, which is then no producer of it.
    const hasOwnContext = kind === 'send' && hasTraceparent(message);
    const sendKind = hasOwnContext ? SpanKind.CLIENT : SpanKind.PRODUCER;
    const links = (hasOwnContext ? [message] : (batch ?? []))
      .flatMap((each) => trace.getSpanContext(contextOf(each)) ?? [])
      .map((linked) => ({ context: linked }));
    const name = destination === undefined ? kind : `${kind} ${destination}`;
    return tracer.startSpan(name, { kind: kind === 'send' ? sendKind : SpanKind.CONSUMER, attributes, links }, parent);
  }

  return {
    onBreaker({ connection, pattern, state }) {
      const [key, before] = [JSON.stringify([connection, pattern]), openBreakers.size];
      if (state === 'closed') openBreakers.delete(key);
      else openBreakers.add(key);
      // A gauge would need a later @opentelemetry/api than the oldest that is supported.
      breakers ??= (meterProvider ?? metrics).getMeter(SCOPE).createUpDownCounter('nestjs_amqp10.breaker.open', {
        description: '1 from when the breaker of a pattern opens until it closes',
      });
      breakers.add(openBreakers.size - before, {
        'nestjs_amqp10.connection': connection,
        'nestjs_amqp10.pattern': pattern,
      });
    },

    onSend(operation) {
      const { message, request } = operation;
      const parent = request ? (handling.get(request) ?? contextOf(request)) : context.active();
      const span = startSpan('send', operation, parent);
      const carrier: Record<string, string> = {};
      if (!hasTraceparent(message)) propagation.inject(trace.setSpan(parent, span), carrier);
      if (Object.keys(carrier).length > 0)
        message.applicationProperties = mergeEntries(message.applicationProperties, carrier);
      const end = measure('send', operation, span);
      return (error) => end(error === undefined ? undefined : { error });
    },

    onDatabase: (connection, read) => observeDatabase((meterProvider ?? metrics).getMeter(SCOPE), connection, read),

    async onProcess(operation, run) {
      const parent = operation.batch ? ROOT_CONTEXT : contextOf(operation.message);
      const span = startSpan('process', operation, parent);
      const active = trace.setSpan(parent, span);
      const end = measure('process', operation, span);
      handling.set(operation.message, active);
      const result = await context.with(active, run);
      end(result.failed ? result : undefined);
    },
  };
}

function hasTraceparent({ applicationProperties }: Message): boolean {
  return typeof applicationProperties?.traceparent === 'string';
}

/** From the root, as whatever is active belongs to the socket or to an earlier message. */
function contextOf({ applicationProperties = {} }: Message): Context {
  const texts = Object.entries(applicationProperties).filter(([, value]) => typeof value === 'string');
  return propagation.extract(ROOT_CONTEXT, Object.fromEntries(texts));
}

function attributesOf(kind: Kind, { dialect, destination, subscription, server }: AmqpOperation): Attributes {
  return {
    'messaging.system': SYSTEMS[dialect ?? ''] ?? 'amqp',
    'messaging.operation.name': kind,
    'messaging.operation.type': kind,
    ...(destination === undefined
      ? { 'messaging.destination.temporary': true }
      : { 'messaging.destination.name': destination }),
    ...(server && { 'server.address': server.address, 'server.port': server.port }),
    ...(subscription !== undefined && { 'messaging.destination.subscription.name': subscription }),
  };
}

function createInstruments(provider: MeterProvider): Record<Kind, { count: Counter; duration: Histogram }> {
  const meter = provider.getMeter(SCOPE);
  const counter = (name: string): Counter => meter.createCounter(name, { unit: '{message}' });
  return {
    send: {
      count: counter('messaging.client.sent.messages'),
      duration: meter.createHistogram('messaging.client.operation.duration', DURATION),
    },
    process: {
      count: counter('messaging.client.consumed.messages'),
      duration: meter.createHistogram('messaging.process.duration', DURATION),
    },
  };
}
