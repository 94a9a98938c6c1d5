import { types } from 'node:util';
import type { Delivery } from '../../client/index.js';
import { describeAddress, hasWildcards, matchesTopic } from '../../client/internal.js';
import { jsonWithBigIntegers, quoted, tryReading } from '../../codec/printable.js';
import { rawBodyOf } from '../../payload/raw-body.js';
import { inCleanContext } from '../../timing/async-context.js';
import { Fifo } from '../../timing/fifo.js';
import { turns } from '../../timing/turns.js';
import { ignore } from '../../timing/waiting.js';
import { replyForUnreadable } from '../errors/error-replies.js';
import { UnknownSubjectError } from '../errors/outcome.errors.js';
import { needsPacket, toRequestPacket, type Packet } from '../packets.js';
import { isRefusalAnswered } from './answering.js';
import { reportOn, type HandlingLink } from './consumer-link.js';
import type { Job } from './job.js';
import { Reply } from './reply.js';
import type { Route } from './route.js';
import { withSortedProperties } from './sorted-properties.js';
import { deadLetterFor } from './verdict.js';

/** Nest's spelling of a pattern. */
export type Normalize = (pattern: unknown) => string;

/** Finds the route and the key of each message of a link, in the order they came, and reads their payloads. */
export class Intake {
  private readonly bySubject: Map<string, Route>;
  private readonly withWildcards: Route[];
  /** Whether a key or an id is taken from each payload when it arrives. */
  private readonly readsAtOnce: boolean;
  private readonly hasRawRoute: boolean;
  /** Messages that take time to read, and all that came after them. */
  private reading = new Fifo<Job>();

  constructor(
    private readonly link: HandlingLink,
    private readonly routes: readonly Route[],
    private readonly normalize: Normalize,
  ) {
    this.bySubject = new Map(routes.map((route) => [route.pattern, route]));
    this.withWildcards = routes.filter(({ pattern }) => hasWildcards(pattern));
    this.readsAtOnce = routes.some(({ flow, identity }) => flow.orderBy ?? identity?.needsPayload);
    this.hasRawRoute = routes.some(({ flow }) => flow.raw);
  }

  get beingRead(): Job | undefined {
    return this.reading.peek();
  }

  take(job: Job): void {
    try {
      job.essentials = job.delivery.readEssentials();
      const isSlowToRead = this.needsPacket(job) || (this.readsAtOnce && mayExpand(job));
      if (!isSlowToRead && this.reading.length === 0)
        return this.admit(job, this.routeFor(job, job.essentials.subject));
      this.readLater(job);
    } catch (error) {
      this.refuse(job, error);
    }
  }

  /** The others do not wait for a deserializer that hangs on a message which has been given back or lost. */
  prune(): void {
    if (!this.beingRead || this.beingRead.state === 'received') return;
    const jobs = this.reading.takeAll();
    this.reading = new Fifo();
    for (const job of jobs) if (job.state === 'received') this.readLater(job);
  }

  /** Decodes the payload of a job that is about to run. Returns false if it is refused instead. */
  preparePayload(job: Job): boolean {
    try {
      if (!job.hasPayload && !this.needsPacket(job)) job.keepPayload(this.decode(job));
      return true;
    } catch (error) {
      this.refuse(job, error);
      return false;
    }
  }

  async readAgain(job: Job): Promise<unknown> {
    return this.needsPacket(job) ? (await this.readPacket(job)).data : this.decode(job);
  }

  private needsPacket({ delivery, essentials, route }: Job): boolean {
    if (!needsPacket(this.link.runtime, essentials!, this.link.hasEnvelope) || delivery.isStreamed) return false;
    return !this.hasRawRoute || !(route ?? this.findRoute(essentials!.subject, delivery))?.flow.raw;
  }

  private decode({ delivery, essentials, route, pattern }: Job): unknown {
    if (delivery.isStreamed) return delivery.stream;
    return route!.flow.raw ? rawBodyOf(essentials!) : this.link.runtime.payloads.read(essentials!, pattern);
  }

  private readPacket({ delivery, essentials, pattern }: Job): Promise<Packet> {
    return toRequestPacket(this.link.runtime, delivery.copyMessage(), essentials!.subject ?? pattern);
  }

  private readLater(job: Job): void {
    this.reading.push(job);
    if (this.reading.length === 1) void this.readInTurn(this.reading);
  }

  private async readInTurn(line: Fifo<Job>): Promise<void> {
    for (let job = line.peek(); job; line.shift(), job = line.peek()) {
      job.watchedSince = undefined;
      await turns.wait();
      try {
        if (job.state === 'received') await inCleanContext(() => this.read(job));
      } catch (error) {
        this.refuse(job, error);
      }
    }
  }

  private async read(job: Job): Promise<void> {
    const { subject } = job.essentials!;
    if (!this.needsPacket(job)) return this.admit(job, this.routeFor(job, subject));
    const packet: { pattern?: unknown; data?: unknown } = await this.readPacket(job);
    const { pattern, data } = packet;
    const route = this.routeFor(job, pattern === undefined || pattern === null ? subject : this.normalize(pattern));
    if (!route.flow.raw) job.keepPayload(data);
    this.admit(job, route);
  }

  private findRoute(subject: string | undefined, delivery: Delivery): Route | undefined {
    const { routes } = this;
    const takesAll =
      routes.length === 1 && (routes[0].place.anySubject || subject === undefined) && !this.link.hasEnvelope;
    if (takesAll) return routes[0];
    // RabbitMQ's routing key stands for a subject that the sender left out, as AMQP 0-9-1 clients do.
    const name = subject ?? this.link.receiver.sourcePlan!.subjectOf?.(delivery.message);
    return this.bySubject.get(name!) ?? this.routeByForm(name);
  }

  private routeFor(job: Job, subject: string | undefined): Route {
    const route = this.findRoute(subject, job.delivery);
    if (!route) {
      job.pattern = subject ?? '';
      throw this.unknownSubject(subject);
    }
    return assign(job, route);
  }

  /** A message that cannot be read still counts for its pattern, and goes where that has its dead letters. */
  private routeUnread(job: Job): void {
    const route = tryReading(() => this.findRoute(job.essentials?.subject, job.delivery));
    if (route) assign(job, route);
  }

  /** An object pattern in another spelling, or a pattern with wildcards. */
  private routeByForm(subject: string | undefined): Route | undefined {
    if (subject === undefined) return undefined;
    return (
      this.bySubject.get(this.normalize(subject)) ??
      this.withWildcards.find(({ pattern }) => matchesTopic(pattern, subject))
    );
  }

  private unknownSubject(subject: string | undefined): UnknownSubjectError {
    const known = this.routes.slice(0, 10).map(({ pattern }) => quoted(pattern));
    const what = subject === undefined ? 'a message without a subject' : `the subject ${quoted(subject)}`;
    const where = describeAddress(this.routes[0].place.address);
    return new UnknownSubjectError(`No handler takes ${what} on ${where}. It has handlers for ${known.join(', ')}`);
  }

  private admit(job: Job, { flow: { orderBy }, identity }: Route): void {
    if (orderBy ?? identity?.needsPayload) {
      const payload = job.hasPayload ? job.takePayload() : this.decode(job);
      job.rowId = identity?.rowOf(job, payload);
      if (orderBy) job.key = toKey(orderBy(payload, job.shownMessage ?? job.delivery.copyMessage()));
      job.keepPayload(payload);
    } else if (identity) {
      job.rowId = identity.rowOf(job, undefined);
    }
    // A payload that may be far larger than its message is not kept while that waits.
    if (mayExpand(job)) job.takePayload();
    job.admit();
  }

  /** Trying again cannot help a message that cannot be read or routed. */
  private refuse(job: Job, error: unknown): void {
    if (!job.isIdle) return;
    if (!job.route && !(error instanceof UnknownSubjectError)) this.routeUnread(job);
    job.counts.failed++;
    reportOn(this.link, job, { error, scope: 'decode', action: 'dead-letter' });
    if (isRefusalAnswered(this.routes, job, error)) {
      const reply = new Reply(this.link, job, 'at-once');
      reply.fail(replyForUnreadable(error));
      reply.send(ignore);
    }
    this.link.settler.settle(job, deadLetterFor(error));
  }
}

function assign(job: Job, route: Route): Route {
  job.route = route;
  job.pattern = route.pattern;
  job.counts = route.counts;
  route.counts.received++;
  return route;
}

function mayExpand({ essentials, delivery }: Job): boolean {
  return essentials!.contentEncoding !== undefined && !delivery.isStreamed;
}

/** Objects with the same content are one key. */
function toKey(value: unknown): unknown {
  if (typeof value !== 'object' || value === null) return value ?? undefined;
  // A key is not awaited, and the failure of one that is a promise must not end the process.
  if (types.isPromise(value)) value.catch(ignore);
  const json = jsonWithBigIntegers(value) as string | undefined;
  // The order of an object's properties is its sender's choice.
  return json?.includes('{') ? JSON.stringify(JSON.parse(json), withSortedProperties) : json;
}
