import { MetricReader } from '@opentelemetry/sdk-metrics';
import { NodeTracerProvider } from '@opentelemetry/sdk-trace-node';
import { Log } from './events.js';

/** Registers the global tracer provider, and gives the spans as they end. Call it once in a file. */
export function recordSpans() {
  const spans = new Log();
  const processor = { onStart() {}, onEnd: spans.add, forceFlush: async () => {}, shutdown: async () => {} };
  new NodeTracerProvider({ spanProcessors: [processor] }).register();
  return spans;
}

/** Gives metrics only when it is asked to `collect`. */
export class Reader extends MetricReader {
  async onShutdown() {}
  async onForceFlush() {}
}
