import { TransactionError } from '../../client/index.js';
import { tryReading } from '../../codec/printable.js';
import type { TransactionScope } from '../transactions/transaction-scope.js';
import { reportOn, type ConsumerLink } from './consumer-link.js';
import type { Job } from './job.js';

/** Puts off an accept until its transaction has committed. A link that is closing waits, or the work would be done twice. */
export function acceptAfterCommit(scope: TransactionScope, link: ConsumerLink, job: Job, accept: () => unknown): void {
  if (scope.outcome === 'failed') {
    const error = new TransactionError(
      'A message was accepted within a transaction that has already failed. To accept it all the same, use client.outsideTransaction()',
    );
    return reportOn(link, job, { error, scope: 'settlement', action: 'hold' });
  }
  link.jobs.beginCommitWait();
  scope.whenOver(() => {
    // By then it may have been settled in another way, which is no failure of the commit.
    if (scope.outcome === 'committed') tryReading(accept);
    link.jobs.endCommitWait();
  });
}
