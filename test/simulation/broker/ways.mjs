// The ways in which a broker can behave. Each run draws one.
import { Dialect } from 'nestjs-amqp10/client';
import { generic, rabbitMq } from './personalities.mjs';

function confirmingDialect(context) {
  const dialect = new Dialect(context);
  dialect.features.confirmsEnlistment = true;
  return dialect;
}

/**
 * personality     How it names itself and its addresses, which decides the product's dialect.
 * transactions    Whether it has a coordinator.
 * keepsOrphans    Whether a transaction whose coordinator has detached stays open until the connection ends.
 * commitsBySession      Whether a discharge decides on all accepts of the sessions that its transaction touched first.
 * enlistsAtOnce   Whether an accept moves its message from the link to the transaction, and is answered.
 * commitsWithoutInputs  Whether a commit goes through although an accepted message went back with its link.
 * coordinatorCredit     For how many commands a coordinator gives credit.
 * hasRoute        Whether it keeps what is rejected, in `<queue>.dlq`.
 * countsFailures  Whether a failed or lost delivery raises the header's delivery count.
 * deliveryLimit   How often a message may come back, releases included, before it is treated as rejected.
 * linesUpReturns  Whether messages come again in the order they were given back, rather than in their first order.
 * isLog           Whether messages stay, whatever their outcome, and each link reads on from an offset.
 * address, options  What the application has to be told about it.
 */
export const WAYS = [
  {
    name: 'counts releases',
    weight: 3,
    personality: rabbitMq('quorum'),
    hasRoute: true,
    linesUpReturns: true,
    countsFailures: true,
    deliveryLimit: 20,
  },
  {
    name: 'counts releases, and has no dead-letter route',
    personality: rabbitMq('quorum'),
    countsFailures: true,
    deliveryLimit: 20,
  },
  { name: 'counts nothing', personality: rabbitMq('classic'), hasRoute: true, address: { type: 'classic' } },
  {
    name: 'ignores releases',
    weight: 2,
    personality: rabbitMq('stream'),
    isLog: true,
    address: { type: 'stream', offset: 'first' },
  },
  {
    name: 'has transactions, and no dead-letter route',
    weight: 3,
    personality: generic,
    transactions: true,
    countsFailures: true,
  },
  {
    name: 'has transactions, and a route that the application is told of',
    weight: 2,
    personality: generic,
    transactions: true,
    hasRoute: true,
    countsFailures: true,
    options: { deadLetter: 'broker' },
  },
  {
    name: 'has transactions as ActiveMQ does',
    personality: generic,
    transactions: true,
    keepsOrphans: true,
    commitsBySession: true,
    countsFailures: true,
  },
  {
    name: 'has transactions as Artemis does',
    personality: generic,
    transactions: true,
    keepsOrphans: true,
    enlistsAtOnce: true,
    countsFailures: true,
    options: { dialect: confirmingDialect },
  },
  {
    name: 'has transactions as Qpid does',
    personality: generic,
    transactions: true,
    commitsWithoutInputs: true,
    coordinatorCredit: 1,
    countsFailures: true,
  },
  { name: 'has neither transactions nor a route', personality: generic, countsFailures: true },
];
