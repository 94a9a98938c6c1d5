import type { Message } from '../codec/message.js';
import { quoted } from '../codec/printable.js';
import type { BigIntegers, RoundingWatch } from '../payload/big-integers.js';
import { decodePayload } from '../payload/payload-decoder.js';
import type { ErrorReporter } from './errors/error-reporter.js';

/** A subject is a peer's text, so there may be any number of them. */
const MAX_WARNINGS = 1000;

/** Decodes payloads as the options say, and warns once for each pattern in which a number is rounded. */
export class PayloadReader implements RoundingWatch {
  private readonly warned = new Set<string>();
  private wasRounded = false;

  constructor(
    private readonly options: { maxMessageSize: number; bigIntegers?: BigIntegers },
    private readonly reporter: ErrorReporter,
  ) {}

  /** Throws DecodeError. */
  read(message: Message, pattern: string): unknown {
    const { maxMessageSize, bigIntegers } = this.options;
    const hasWarned = this.warned.size > 0 && (this.warned.has(pattern) || this.warned.size >= MAX_WARNINGS);
    const payload = decodePayload(message, maxMessageSize, bigIntegers ?? (hasWarned ? undefined : this));
    if (this.wasRounded) this.warnOfRounding(pattern);
    return payload;
  }

  onRounded(): void {
    this.wasRounded = true;
  }

  private warnOfRounding(pattern: string): void {
    this.wasRounded = false;
    this.warned.add(pattern);
    this.reporter.write(
      'warn',
      `A payload of ${quoted(pattern)} has an integer beyond 2^53, which was rounded. To keep it exact, set the option bigIntegers to 'bigint' or 'string'`,
    );
  }
}
