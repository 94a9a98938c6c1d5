import type { SaslFrameBody } from '../frames/performatives.js';
import { PROTOCOL_MISMATCH, type Protocol } from '../frames/protocol-header.js';
import { protocolError } from './errors.js';
import { clientExchange, serverExchange } from './sasl-exchange.js';
import type { SaslClientOptions, SaslExchange, SaslServerOptions } from './sasl-exchange.js';

/** Which end of the connection an engine is, and how it authenticates. Without `sasl` there is no SASL layer. */
export type EngineRole = { role?: 'client'; sasl?: SaslClientOptions } | { role: 'server'; sasl?: SaslServerOptions };

export interface NegotiationOutput {
  writeHeader(protocol: Protocol): void;
  writeSasl(body: SaslFrameBody): void;
}

/** The protocol headers and the SASL exchange that come before the first AMQP frame. */
export class Negotiation {
  /** Whether the peer's AMQP header has arrived, so that AMQP frames may follow. */
  isComplete = false;
  private expected: Protocol;
  private exchange: SaslExchange | undefined;
  private sent: Protocol | undefined;

  constructor(
    private readonly side: EngineRole,
    private readonly output: NegotiationOutput,
  ) {
    this.expected = side.sasl ? 'sasl' : 'amqp';
  }

  get isAuthenticated(): boolean {
    return this.expected === 'amqp';
  }

  /** Sends the header that this side wants next. A server that fails does so too, to say what it would accept. */
  announce(): void {
    if (this.sent === this.expected) return;
    this.sent = this.expected;
    this.output.writeHeader(this.expected);
  }

  onHeader(protocol: Protocol): void {
    const { side } = this;
    if (this.isComplete || this.exchange) throw protocolError('amqp:illegal-state', 'Unexpected protocol header');
    if (side.role === 'server' && side.sasl?.optional && !this.sent) this.expected = protocol;
    if (protocol !== this.expected) {
      const problem =
        protocol === 'sasl'
          ? 'The peer requires SASL, which is switched off here'
          : 'The peer does not use SASL. If it needs no login, set the option sasl to false';
      throw protocolError(PROTOCOL_MISMATCH, problem);
    }
    this.announce();
    const send = (body: SaslFrameBody): void => this.output.writeSasl(body);
    if (protocol === 'amqp') this.isComplete = true;
    else this.exchange = side.role === 'server' ? serverExchange(side.sasl!, send) : clientExchange(side.sasl!, send);
  }

  onSasl(body: SaslFrameBody): void {
    if (!this.exchange) throw protocolError('amqp:illegal-state', `Unexpected ${body.kind} frame`);
    if (!this.exchange(body)) return;
    this.exchange = undefined;
    this.expected = 'amqp';
    if (this.side.role !== 'server') this.announce();
  }
}
