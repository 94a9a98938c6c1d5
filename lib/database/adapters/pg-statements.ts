import { createHash, randomBytes } from 'node:crypto';
import { DatabaseError, isUnprepared } from '../errors.js';
import type { Sql } from '../pipeline.js';
import { runTogether, type Answer, type Step } from './pg-round-trip.js';
import type { PgClient } from './pg.js';

/** A text's name on one client. It outlasts a round trip that fails, which may leave a statement of that name behind. */
type Named = Pick<Step, 'name' | 'isPrepared'>;

const COMMIT: Sql = { text: 'COMMIT', parameters: [] };

/**
 * Sends statements together with BEGIN or COMMIT, and prepares them, as planning one costs more than running it. It stops
 * preparing for good when the server misses one, as it does behind a pooler that moves a client between sessions.
 */
export class PgStatements {
  private readonly sessions = new WeakMap<PgClient, Map<string, Named>>();

  constructor(private prepares: boolean) {}

  /** Gives the rows of `first`. */
  async begin(client: PgClient, begin: string, first: Sql): Promise<unknown[]> {
    const statements = [{ text: begin, parameters: [] }, first];
    try {
      return (await this.run(client, statements))[1].rows;
    } catch (error) {
      if (!isUnprepared(error)) throw error;
      this.prepares = false;
      await client.query('ROLLBACK');
      return (await this.run(client, statements))[1].rows;
    }
  }

  /** Gives the answer to COMMIT. */
  async commit(client: PgClient, last: Sql | undefined): Promise<Answer> {
    try {
      return (await this.run(client, last ? [last, COMMIT] : [COMMIT])).at(-1)!;
    } catch (error) {
      if (!isUnprepared(error)) throw error;
      this.prepares = false;
      throw new DatabaseError('disconnected', error);
    }
  }

  private async run(client: PgClient, statements: Sql[]): Promise<Answer[]> {
    const names = this.sessions.get(client) ?? new Map<string, Named>();
    this.sessions.set(client, names);
    const steps = statements.map(({ text, parameters }): Step => {
      if (!this.prepares) return { text, parameters, name: '', isPrepared: false };
      if (!names.has(text)) names.set(text, { name: nameFor(text), isPrepared: false });
      const { name, isPrepared } = names.get(text)!;
      return { text, parameters, name, isPrepared };
    });
    const answers = await runTogether(client, steps);
    for (const { text, name, isPrepared } of steps)
      if (name && !isPrepared) names.set(text, { name, isPrepared: true });
    return answers;
  }
}

/**
 * BEGIN has a name that no other client uses, so a change of session shows there, before the work has run. The others
 * are named after their text, so that they do not pile up in a session that many clients use in turn.
 */
function nameFor(text: string): string {
  const bytes = text.startsWith('BEGIN') ? randomBytes(12) : createHash('sha256').update(text).digest();
  return `amqp10_${bytes.toString('hex', 0, 12)}`;
}
