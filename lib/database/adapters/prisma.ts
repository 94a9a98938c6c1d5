import { MAX_DELAY } from '../../timing/clock.js';
import { defineDatabase, requireMethods, type AmqpDatabase, type DatabaseOptions } from '../adapter.js';

/** What is used of a `Prisma.TransactionClient`. */
export interface PrismaTransaction {
  $queryRawUnsafe(sql: string, ...parameters: string[]): PromiseLike<unknown>;
}

/** What is used of a `PrismaClient`. */
export interface PrismaInstance {
  $transaction<Result>(
    work: (transaction: PrismaTransaction) => Promise<Result>,
    options: { maxWait: number; timeout: number; isolationLevel?: 'ReadCommitted' | 'RepeatableRead' | 'Serializable' },
  ): Promise<Result>;
}

const LEVELS = {
  'read committed': 'ReadCommitted',
  'repeatable read': 'RepeatableRead',
  serializable: 'Serializable',
} as const;

/** Prisma's own limits, of 2 and 5 seconds, would end transactions that the handler's timeout allows. */
const NO_LIMITS = { maxWait: MAX_DELAY, timeout: MAX_DELAY };

/** For a `PrismaClient`. Handlers get a `Prisma.TransactionClient`. Throws ConfigurationError. */
export function prismaDatabase(prisma: PrismaInstance, options?: DatabaseOptions): AmqpDatabase {
  requireMethods(prisma, ['$transaction', '$queryRawUnsafe'], 'prismaDatabase needs a PrismaClient');
  return defineDatabase<PrismaTransaction>(
    {
      transaction: (work, { isolation }) =>
        prisma.$transaction(work, { ...NO_LIMITS, ...(isolation && { isolationLevel: LEVELS[isolation] }) }),
      source: prisma,
      query: async (transaction, sql, parameters) => transaction.$queryRawUnsafe(sql, ...parameters),
    },
    options,
  );
}
