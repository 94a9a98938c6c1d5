import type { ConsumerLink } from './consumer-link.js';
import type { Job } from './job.js';

const MAX_COUNT = 1000;
const MAX_BYTES = 64 * 1024 * 1024;

/**
 * The messages of a link that wait for the broker to take their copy. A blocked broker takes none, and consumers are what
 * frees it. So for that long they take up no room in the window, up to a bound.
 */
export class WaitingCopies {
  /** By how many messages the window is wider at present. */
  extraRoom = 0;
  private count = 0;
  private bytes = 0;

  constructor(private readonly link: ConsumerLink) {}

  /** A streamed body that is not read holds up its link whatever the credit. */
  async during<Result>({ delivery }: Job, copying: Promise<Result>): Promise<Result> {
    const { size, isCopyable } = delivery;
    if (!isCopyable || this.count >= MAX_COUNT || this.bytes + size > MAX_BYTES) return copying;
    this.change(1, size);
    return copying.finally(() => this.change(-1, -size));
  }

  /** Called now and then too, since nothing announces that a broker is blocked. */
  look(): void {
    const extraRoom = this.count > 0 && this.link.receiver.blockage ? this.count : 0;
    if (extraRoom === this.extraRoom) return;
    this.extraRoom = extraRoom;
    this.link.resizeWindow();
  }

  private change(count: number, bytes: number): void {
    this.count += count;
    this.bytes += bytes;
    this.look();
  }
}
