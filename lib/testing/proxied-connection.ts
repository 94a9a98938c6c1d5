import type { Socket } from 'node:net';
import type { ErrorCondition } from '../codec/errors.js';
import { FrameReader } from '../frames/frame-reader.js';
import { encodeFrame } from '../frames/frame-writer.js';
import type { Attach, Frame } from '../frames/performatives.js';
import { PROTOCOL_HEADERS } from '../frames/protocol-header.js';
import { sleep } from '../timing/waiting.js';

/** Who sent a frame. */
export type Side = 'client' | 'broker';

export interface ProxyControls {
  /** What becomes of a frame: itself, another, or nothing. */
  filter(frame: Frame, from: Side): Frame | undefined;
  delay(): number;
}

/** One client's connection through the fault proxy. */
export class ProxiedConnection {
  /** While true, bytes and hang-ups vanish in both directions. */
  isBlackHoled = false;
  /** The broker's attach frames by channel and handle. */
  private readonly links = new Map<string, { channel: number; attach: Attach }>();
  /** Links that the client was told are detached, until the broker has heard of it too. */
  private readonly detaching = new Set<string>();
  private readonly writes: Record<Side, Promise<void> | undefined> = { client: undefined, broker: undefined };
  /** Fire when a socket has closed, so that no delay outlives it. */
  private readonly hangUps = { client: new AbortController(), broker: new AbortController() };

  constructor(
    private readonly sockets: Record<Side, Socket>,
    private readonly controls: ProxyControls,
  ) {
    this.relay('client', 'broker');
    this.relay('broker', 'client');
  }

  /** Returns how many links it detached. */
  detach(matches: (attach: Attach) => boolean, error: ErrorCondition): number {
    const chosen = [...this.links].filter(([, { attach }]) => matches(attach));
    for (const [key, { channel, attach }] of chosen) {
      this.links.delete(key);
      this.detaching.add(key);
      this.write(
        'client',
        encodeFrame({ channel, body: { kind: 'detach', handle: attach.handle, closed: true, error } }),
      );
    }
    return chosen.length;
  }

  private relay(from: Side, to: Side): void {
    let parts: Buffer[] = [];
    const reader = new FrameReader({
      onHeader: (protocol) => parts.push(PROTOCOL_HEADERS[protocol]),
      onFrame: (channel, body, payload) => {
        const frame = this.controls.filter({ channel, body, payload }, from);
        if (frame && (from === 'client' || this.tracksLinks(frame))) parts.push(encodeFrame(frame));
      },
    });
    this.sockets[from].on('data', (chunk: Buffer) => {
      if (this.isBlackHoled) return;
      try {
        reader.push(chunk);
      } catch {
        this.sockets[from].destroy();
      }
      this.write(to, Buffer.concat(parts));
      parts = [];
    });
    this.sockets[from].on('close', () => {
      this.hangUps[from].abort();
      if (!this.isBlackHoled) void Promise.resolve(this.writes[to]).then(() => this.sockets[to].end());
    });
  }

  /** Follows the broker's links, and returns whether the client should get the frame. */
  private tracksLinks({ channel, body }: Frame): boolean {
    if (body?.kind === 'end') {
      for (const key of [...this.links.keys(), ...this.detaching].filter((one) => one.startsWith(`${channel}:`))) {
        this.links.delete(key);
        this.detaching.delete(key);
      }
    }
    if (!body || !('handle' in body)) return true;
    const key = `${channel}:${body.handle}`;
    if (body.kind === 'attach') this.links.set(key, { channel, attach: body });
    if (body.kind !== 'detach') return !this.detaching.has(key);
    this.links.delete(key);
    return !this.detaching.delete(key);
  }

  private write(to: Side, bytes: Buffer): void {
    const delay = this.controls.delay();
    const earlier = this.writes[to];
    if (delay === 0 && !earlier) return void this.sockets[to].write(bytes);
    const later: Promise<void> = Promise.all([earlier, sleep(delay, this.hangUps[to].signal)]).then(() => {
      this.sockets[to].write(bytes);
      if (this.writes[to] === later) this.writes[to] = undefined;
    });
    this.writes[to] = later;
  }
}
