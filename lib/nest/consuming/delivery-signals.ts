import type { Job } from './job.js';

/** The signals of observed messages. Each has its own, since one for the link would keep every listener that it ever got. */
export class DeliverySignals {
  private readonly ofUnsettled = new Map<Job, AbortController>();

  create(job: Job): AbortSignal {
    const controller = new AbortController();
    if (job.state === 'lost') controller.abort(job.delivery.lostError());
    else if (!job.isOver) this.ofUnsettled.set(job, controller);
    return controller.signal;
  }

  onTransition(job: Job): void {
    if (this.ofUnsettled.size > 0 && job.isOver) this.ofUnsettled.delete(job);
  }

  get(job: Job): AbortController | undefined {
    return this.ofUnsettled.get(job);
  }

  takeAll(): AbortController[] {
    const all = [...this.ofUnsettled.values()];
    this.ofUnsettled.clear();
    return all;
  }
}
