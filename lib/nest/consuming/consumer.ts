import {
  ClosedError,
  ConfigurationError,
  type Connection,
  type Delivery,
  type LinkState,
  type Receiver,
} from '../../client/index.js';
import { describeAddress, hasWildcards, matchesTopic } from '../../client/internal.js';
import { quoted } from '../../codec/printable.js';
import { decodePayload } from '../../payload/payload-decoder.js';
import { finishesWithin, type WaitOptions } from '../../timing/waiting.js';
import type { Place } from '../address-book.js';
import type { AmqpRuntime } from '../amqp.runtime.js';
import { replyForUnreadable } from '../errors/error-replies.js';
import { UnknownSubjectError } from '../errors/outcome.errors.js';
import { needsPacket, toRequestPacket } from '../packets.js';
import { Job, noCounts } from './job.js';
import { Reply } from './reply.js';
import type { Route, RouteOwner } from './route.js';
import { Settler, toDeadLetterPolicy } from './settler.js';
import { deadLetterFor } from './verdict.js';

export interface ConsumerEvents {
  onStateChange(): void;
  /** Nest's spelling of a pattern. */
  normalize(pattern: unknown): string;
}

/** One link and the patterns that share it. It decodes each message and finds its route. */
export class Consumer implements RouteOwner {
  readonly receiver: Receiver;
  readonly settler: Settler;
  readonly hasEnvelope: boolean;
  private readonly place: Place;
  private readonly bySubject: Map<string, Route>;
  private readonly unroutedCounts = noCounts();
  private hasStarted = false;
  /** Deserializers may be asynchronous, and messages must still keep their order. */
  private reading: Promise<void> = Promise.resolve();
  private stillReading = 0;

  /** Attaches without credit. Throws if the routes cannot share a link. */
  constructor(
    readonly runtime: AmqpRuntime,
    readonly connection: Connection,
    readonly routes: readonly Route[],
    private readonly events: ConsumerEvents,
  ) {
    const { place, flow } = routes[0];
    checkSharing(routes);
    this.place = routes.find((route) => Object.keys(route.place.address).length > 1)?.place ?? place;
    this.hasEnvelope = place.hasEnvelope;
    this.bySubject = new Map(routes.map((route) => [route.pattern, route]));
    this.settler = new Settler(runtime, connection);
    for (const route of routes) {
      route.owner = this;
      if (route.flow.deadLetter) this.settler.policies.set(route.pattern, toDeadLetterPolicy(route.flow.deadLetter));
    }
    this.receiver = connection.createReceiver(this.place.address, {
      prefetch: routes.reduce((sum, route) => sum + route.prefetch, 0),
      paused: true,
      stream: flow.stream,
      oversized: 'discard',
      onStateChange: (state) => this.onStateChange(state),
    });
    this.settler.receiver = this.receiver;
    this.receiver.listen((delivery) => this.onDelivery(delivery));
    runtime.consumerLinks.set(this.receiver, routes.map(({ pattern }) => pattern).join(', '));
  }

  start(): void {
    this.hasStarted = true;
    if (!this.settler.isPaused && !this.settler.isStopping) this.receiver.resume();
  }

  /** Running handlers finish. What waits goes back, for other instances to take. */
  pause(): void {
    this.settler.isPaused = true;
    this.receiver.pause();
    this.settler.giveBackWaiting();
  }

  resume(): void {
    this.settler.isPaused = false;
    if (this.hasStarted) this.start();
  }

  /** Lets running handlers finish as long as allowed, then gives back the rest. */
  async stop(timeLeft: () => WaitOptions): Promise<void> {
    this.receiver.pause();
    this.settler.stop();
    await finishesWithin(this.settler.whenIdle(), timeLeft());
    await this.receiver.close(timeLeft());
    this.settler.abortAll(new ClosedError('The application is shutting down'));
  }

  readAgain({ essentials, delivery, pattern }: Job): unknown {
    const message = essentials!;
    if (!needsPacket(this.runtime, message, this.hasEnvelope))
      return decodePayload(message, this.runtime.options.maxMessageSize);
    return toRequestPacket(this.runtime, delivery.message, message.subject ?? pattern).then(({ data }) => data);
  }

  private onStateChange(state: LinkState): void {
    if (state === 'recovering' || state === 'failed') this.settler.abortAll(this.receiver.error);
    this.events.onStateChange();
  }

  private onDelivery(delivery: Delivery): void {
    const job = new Job(delivery, this.settler, this.routes[0].pattern, this.unroutedCounts);
    this.settler.track(job);
    if (this.settler.isPaused || this.settler.isStopping) return this.settler.giveBack(job);
    try {
      const message = (job.essentials = delivery.readEssentials());
      if (delivery.isStreamed) return this.admit(job, this.routeFor(job, message.subject), delivery.stream);
      if (this.stillReading > 0 || needsPacket(this.runtime, message, this.hasEnvelope)) return this.readInTurn(job);
      this.decode(job);
    } catch (error) {
      this.refuse(job, error);
    }
  }

  private decode(job: Job): void {
    const route = this.routeFor(job, job.essentials!.subject);
    this.admit(job, route, decodePayload(job.essentials!, this.runtime.options.maxMessageSize));
  }

  private readInTurn(job: Job): void {
    const read = async (): Promise<void> => {
      const { subject } = job.essentials!;
      if (!needsPacket(this.runtime, job.essentials!, this.hasEnvelope)) return this.decode(job);
      const packet = await toRequestPacket(this.runtime, job.delivery.message, subject ?? job.pattern);
      const isNamed = packet.pattern !== undefined && packet.pattern !== null;
      this.admit(job, this.routeFor(job, isNamed ? this.events.normalize(packet.pattern) : subject), packet.data);
    };
    this.stillReading++;
    this.reading = this.reading
      .then(read)
      .catch((error: unknown) => this.refuse(job, error))
      .finally(() => this.stillReading--);
  }

  private routeFor(job: Job, subject: string | undefined): Route {
    const { routes } = this;
    const takesAll = routes.length === 1 && (routes[0].place.anySubject || subject === undefined) && !this.hasEnvelope;
    const route = takesAll ? routes[0] : (this.bySubject.get(subject!) ?? this.routeByForm(subject));
    if (!route) {
      job.pattern = subject ?? '';
      const known = routes
        .slice(0, 10)
        .map(({ pattern }) => quoted(pattern))
        .join(', ');
      const what = subject === undefined ? 'a message without a subject' : `the subject ${quoted(subject)}`;
      throw new UnknownSubjectError(
        `No handler takes ${what} on ${describeAddress(this.place.address)}. It has handlers for ${known}`,
      );
    }
    job.pattern = route.pattern;
    job.counts = route.counts;
    route.counts.received++;
    return route;
  }

  /** An object pattern in another spelling, or a pattern with wildcards. */
  private routeByForm(subject: string | undefined): Route | undefined {
    if (subject === undefined) return undefined;
    return (
      this.bySubject.get(this.events.normalize(subject)) ??
      this.routes.find(({ pattern }) => hasWildcards(pattern) && matchesTopic(pattern, subject))
    );
  }

  private admit(job: Job, route: Route, data: unknown): void {
    if (job.isDecided) return;
    job.data = data;
    job.hasData = true;
    if (route.flow.orderBy) {
      const key = route.flow.orderBy(data, job.delivery.message) ?? undefined;
      job.key = typeof key === 'object' ? JSON.stringify(key) : key;
    }
    route.scheduler.add(job);
  }

  /** Trying again cannot help a message that cannot be read or routed. */
  private refuse(job: Job, error: unknown): void {
    job.counts.failed++;
    this.settler.report(job, { error, scope: 'decode', action: 'dead-letter' });
    if (job.essentials?.replyTo) new Reply(this, job).fail(replyForUnreadable(error));
    this.settler.settle(job, deadLetterFor(error));
  }
}

function checkSharing(routes: readonly Route[]): void {
  const [first, ...others] = routes;
  for (const { place, flow, pattern } of others) {
    const differs =
      place.hasEnvelope !== first.place.hasEnvelope || place.address.selector !== first.place.address.selector;
    if (!differs && !flow.stream === !first.flow.stream) continue;
    const names = `${quoted(first.pattern)} and ${quoted(pattern)}`;
    throw new ConfigurationError(
      `${names} share ${describeAddress(place.address)}, so they need the same selector, envelope and stream option`,
    );
  }
}
