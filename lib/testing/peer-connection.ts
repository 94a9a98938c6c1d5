import type { Duplex } from 'node:stream';
import { isDeepStrictEqual } from 'node:util';
import { waitingFor } from '../client/internal.js';
import { encodeMessage } from '../codec/message-writer.js';
import type { Message } from '../codec/message.js';
import { describeFrame } from '../frames/describe-frame.js';
import { FrameReader } from '../frames/frame-reader.js';
import { encodeFrame } from '../frames/frame-writer.js';
import type { Attach, Begin, Frame, FrameBody, Open, Transfer } from '../frames/performatives.js';
import { PROTOCOL_HEADERS, type Protocol } from '../frames/protocol-header.js';
import { onNextTurn } from '../timing/clock.js';
import { bounded, deferred, ignore, sleep, type Deferred } from '../timing/waiting.js';

const WINDOW = 0x7fffffff;

type Kind = FrameBody['kind'];
type BodyOf<K extends Kind> = Extract<FrameBody, { kind: K }>;

/** A frame that a script waited for: its fields, with its channel and payload. */
export type ExpectedFrame<K extends Kind> = BodyOf<K> & { channel: number; payload: Buffer | undefined };

/** A link that a script has answered. The peer uses the client's own channel and handle. */
export type PeerLink = ExpectedFrame<'attach'>;

/** One client's conversation with a {@link ScriptedPeer}. It answers nothing by itself. */
export class PeerConnection {
  /** Every frame that the client has sent. */
  readonly received: Frame[] = [];
  /** Kinds of frame that `expect` passes over unless it waits for one. Empty frames always are. */
  readonly ignored = new Set<Kind>(['flow']);
  /** Cuts everything sent into writes of this many bytes. */
  chunkSize = Infinity;
  /** Milliseconds before each write. */
  delay = 0;
  /** Milliseconds that an `expect` waits. */
  timeout = 5000;
  /** Resolves when the client has hung up. */
  readonly closed: Promise<void>;
  private readonly unread: (Frame | Protocol | Error)[] = [];
  private arrival: Deferred<void> = deferred();
  private writes: Promise<void> = Promise.resolve();
  private readonly lifetime = new AbortController();
  private readonly deliveryIds = new Map<number, number>();

  /** @internal */
  constructor(
    private readonly stream: Duplex,
    private readonly clientEnd?: Duplex,
  ) {
    const reader = new FrameReader({
      onHeader: (protocol) => this.arrive(protocol),
      onFrame: (channel, body, payload) => {
        this.received.push({ channel, body, payload });
        if (body) this.arrive({ channel, body, payload });
      },
    });
    stream.on('error', ignore).on('data', (chunk: Buffer) => {
      try {
        reader.push(chunk);
      } catch (error) {
        this.arrive(error as Error);
      }
    });
    stream.once('close', () => this.lifetime.abort());
    this.closed = new Promise((resolve) => stream.once('close', resolve));
    void this.closed.then(() => this.arrive(new Error('The client hung up')));
  }

  /** Waits for a protocol header and returns it. Rejects if something else comes, or nothing within `timeout`. */
  async expectHeader(): Promise<Protocol> {
    const next = await this.next('a protocol header');
    if (typeof next === 'string') return next;
    throw new Error(`Expected a protocol header, got ${describeFrame(next)}`);
  }

  /** Waits for the next frame, and throws unless it is of this kind and has these fields. */
  async expect<K extends Kind>(kind: K, fields: Partial<BodyOf<K>> = {}): Promise<ExpectedFrame<K>> {
    for (;;) {
      const next = await this.next(kind);
      if (typeof next === 'string') throw new Error(`Expected ${kind}, got the ${next} header`);
      const body = next.body as unknown as Record<string, unknown>;
      const matches =
        body.kind === kind && Object.entries(fields).every(([name, value]) => isDeepStrictEqual(body[name], value));
      if (matches) return { ...(next.body as BodyOf<K>), channel: next.channel, payload: next.payload };
      if (!this.ignored.has(next.body!.kind)) {
        throw new Error(
          `Expected ${describeFrame({ channel: next.channel, body: { ...fields, kind } as FrameBody })}, got ${describeFrame(next)}`,
        );
      }
    }
  }

  /** Sends a protocol header, at any time. */
  sendHeader(protocol: Protocol): void {
    this.sendRaw(PROTOCOL_HEADERS[protocol]);
  }

  /** Sends a frame, at any time. Without a body it is an empty frame. */
  send(body: FrameBody | undefined, channel = 0, payload?: Buffer): void {
    this.sendRaw(encodeFrame({ channel, body, payload }));
  }

  /** Sends bytes as they are, be they AMQP or not. */
  sendRaw(bytes: Buffer): void {
    const { delay, chunkSize } = this;
    this.writes = this.writes.then(async () => {
      if (delay > 0) await sleep(delay, this.lifetime.signal);
      for (let at = 0; at < bytes.length; at += chunkSize) {
        this.stream.write(bytes.subarray(at, at + chunkSize));
        if (chunkSize !== Infinity) await new Promise<void>(onNextTurn);
      }
    });
  }

  /** Lets any login pass, exchanges headers, and answers the client's open, which it returns. */
  async handshake(open: Partial<Open> = {}, mechanisms = ['PLAIN', 'ANONYMOUS']): Promise<ExpectedFrame<'open'>> {
    if ((await this.expectHeader()) === 'sasl') {
      this.sendHeader('sasl');
      this.send({ kind: 'sasl-mechanisms', saslServerMechanisms: mechanisms });
      await this.expect('sasl-init');
      this.send({ kind: 'sasl-outcome', code: 'ok' });
      await this.expectHeader();
    }
    this.sendHeader('amqp');
    const theirs = await this.expect('open');
    this.send({ kind: 'open', containerId: 'scripted-peer', ...open });
    return theirs;
  }

  /** Answers the client's next begin, and returns its channel. */
  async acceptSession(begin: Partial<Begin> = {}): Promise<number> {
    const { channel } = await this.expect('begin');
    this.deliveryIds.set(channel, 0);
    this.send(
      {
        kind: 'begin',
        remoteChannel: channel,
        nextOutgoingId: 0,
        incomingWindow: WINDOW,
        outgoingWindow: WINDOW,
        ...begin,
      },
      channel,
    );
    return channel;
  }

  /** Answers the client's next attach, and the begin before it if there is one. A sender gets `credit`. */
  async acceptLink(attach: Partial<Attach> = {}, credit = 100): Promise<PeerLink> {
    if (await this.nextIs('begin')) await this.acceptSession();
    const link = await this.expect('attach');
    const { name, handle, source, target, sndSettleMode, rcvSettleMode } = link;
    const answer =
      link.role === 'sender' ? ({ role: 'receiver' } as const) : ({ role: 'sender', initialDeliveryCount: 0 } as const);
    this.send(
      { kind: 'attach', name, handle, source, target, sndSettleMode, rcvSettleMode, ...answer, ...attach },
      link.channel,
    );
    if (link.role === 'sender' && credit > 0) this.grant(link, credit);
    return link;
  }

  /** Sends a flow for a link. `deliveryCount` is how many messages have passed on it. */
  grant({ channel, handle }: PeerLink, linkCredit: number, deliveryCount = 0, drain = false): void {
    this.send(
      {
        kind: 'flow',
        incomingWindow: WINDOW,
        nextOutgoingId: 0,
        outgoingWindow: WINDOW,
        handle,
        deliveryCount,
        linkCredit,
        drain,
      },
      channel,
    );
  }

  /** Sends a message in frames of at most `frameSize` payload bytes, and returns its delivery id. */
  transfer(
    { channel, handle }: PeerLink,
    message: Message | Buffer,
    fields: Partial<Transfer> = {},
    frameSize = Infinity,
  ): number {
    const payload = Buffer.isBuffer(message) ? message : encodeMessage(message);
    const deliveryId = this.deliveryIds.get(channel) ?? 0;
    this.deliveryIds.set(channel, deliveryId + 1);
    for (let at = 0; at === 0 || at < payload.length; at += frameSize) {
      const more = at + frameSize < payload.length || fields.more;
      const first = at === 0 && { deliveryId, deliveryTag: deliveryId, messageFormat: 0, ...fields };
      this.send({ kind: 'transfer', handle, ...first, more }, channel, payload.subarray(at, at + frameSize));
    }
    return deliveryId;
  }

  /** Hangs up, after what was sent. */
  hangUp(): void {
    this.writes = this.writes.then(() => void this.stream.end(() => this.stream.destroy()));
  }

  /** Makes the client's read fail with this error. Needs the peer's `createStream`. */
  failRead(error: Error): void {
    this.requireClientEnd().destroy(error);
  }

  /** Makes the client's next write fail with this error. Needs the peer's `createStream`. */
  failWrite(error: Error): void {
    this.requireClientEnd()._write = (_chunk, _encoding, done) => done(error);
  }

  private requireClientEnd(): Duplex {
    if (!this.clientEnd)
      throw new Error("Read and write errors need a client that connects by the peer's createStream");
    return this.clientEnd;
  }

  private async nextIs(kind: Kind): Promise<boolean> {
    for (;;) {
      const next = await this.next('a link');
      const found = typeof next === 'string' ? undefined : next.body!.kind;
      if (found && found !== kind && this.ignored.has(found)) continue;
      this.unread.unshift(next);
      return found === kind;
    }
  }

  private arrive(item: Frame | Protocol | Error): void {
    this.unread.push(item);
    this.arrival.resolve();
    this.arrival = deferred();
  }

  private async next(what: string): Promise<Frame | Protocol> {
    if (this.unread.length === 0) await bounded(this.arrival.promise, { timeout: this.timeout }, waitingFor(what));
    const [item] = this.unread;
    if (typeof item === 'object' && !('channel' in item))
      throw new Error(`Expected ${what}: ${item.message}`, { cause: item });
    this.unread.shift();
    return item;
  }
}
