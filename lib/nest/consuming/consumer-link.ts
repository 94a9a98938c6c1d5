import type { Connection, NodeAddress, Receiver } from '../../client/index.js';
import type { AmqpRuntime } from '../amqp.runtime.js';
import type { ErrorReport } from '../errors/error-reporter.js';
import type { DeadLetterPolicy } from './dead-lettering.js';
import type { Intake } from './intake.js';
import type { Job } from './job.js';
import type { OpenJobs } from './open-jobs.js';
import type { Route } from './route.js';
import type { Settler } from './settler.js';

/** A link on which the application receives, as the parts that work on its messages see it. */
export interface ConsumerLink {
  readonly runtime: AmqpRuntime;
  readonly address: NodeAddress;
  readonly connection: Connection;
  readonly receiver: Receiver;
  readonly jobs: OpenJobs;
  /** For a message that belongs to no pattern. Without it the server's holds. */
  readonly deadLetterPolicy?: DeadLetterPolicy;
  /** Whether it is shutting down, and so spends no time on waits. */
  readonly isStopping: boolean;
  /** Whether it could hold more messages, and takes none by choice. */
  readonly isThrottled: boolean;
  /** Works out anew how many messages it may hold. */
  resizeWindow(): void;
}

/** A link whose messages go to handlers. */
export interface HandlingLink extends ConsumerLink {
  readonly routes: readonly Route[];
  readonly hasEnvelope: boolean;
  readonly settler: Settler;
  readonly intake: Intake;
}

/** Tells the error hooks, or the log, about a message. `isExpected` is for an error that its caller sees in full. */
export function reportOn(
  { runtime }: ConsumerLink,
  job: Job,
  report: Pick<ErrorReport, 'error' | 'scope' | 'action' | 'retryIn'>,
  isExpected = false,
): void {
  const about = { pattern: job.pattern, message: job.shownMessage, attempt: job.attemptNumber };
  runtime.reporter.report({ ...report, ...about }, isExpected);
}
