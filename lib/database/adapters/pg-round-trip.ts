import type { Sql } from '../pipeline.js';
import type { PgClient } from './pg.js';

/** A statement, and how it is prepared. */
export interface Step extends Sql {
  /** Empty for one that is not kept. */
  name: string;
  /** Whether the server has it under that name already. */
  isPrepared: boolean;
}

/** The answer to one statement. */
export interface Answer {
  command: string;
  rows: unknown[];
}

/** The messages of PostgreSQL's extended protocol, as pg offers them to a query class such as pg-cursor. */
interface Wire {
  stream: { cork?(): void; uncork?(): void };
  close(message: { type: 'S'; name: string }): void;
  parse(message: { name: string; text: string }): void;
  bind(message: { statement: string; values: readonly string[] }): void;
  describe(message: { type: 'P' }): void;
  execute(message: object): void;
  sync(): void;
}

/** A query of pg with several statements before one Sync. After an error the server skips the rest. */
class RoundTrip {
  /** Tracing libraries read these from any query, and rewrite one that has no `name`. */
  readonly name = '';
  readonly text: string;
  private readonly answers: Answer[] = [];
  private columns: { name: string }[] = [];
  private rows: unknown[] = [];

  constructor(
    private readonly steps: readonly Step[],
    /** pg replaces it, to stop the timer of its `query_timeout`. */
    public callback: (error: Error | null, answers: Answer[]) => void,
  ) {
    this.text = steps.map(({ text }) => text).join('; ');
  }

  submit(wire: Wire): void {
    wire.stream.cork?.();
    for (const { name, text, parameters, isPrepared } of this.steps) {
      // Another client of a pooler, or a round trip that failed, may have left one of this name.
      if (name && !isPrepared) wire.close({ type: 'S', name });
      if (!isPrepared) wire.parse({ name, text });
      wire.bind({ statement: name, values: parameters });
      // Only BEGIN and COMMIT have no parameters, and they give no rows.
      if (parameters.length > 0) wire.describe({ type: 'P' });
      wire.execute({});
    }
    wire.sync();
    wire.stream.uncork?.();
  }

  handleRowDescription({ fields }: { fields: { name: string }[] }): void {
    this.columns = fields;
  }

  handleDataRow({ fields }: { fields: (string | null)[] }): void {
    this.rows.push(Object.fromEntries(this.columns.map(({ name }, index) => [name, fields[index]])));
  }

  handleCommandComplete({ text }: { text: string }): void {
    this.answers.push({ command: text, rows: this.rows });
    this.rows = [];
  }

  handleError(error: Error): void {
    this.callback(error, this.answers);
  }

  handleReadyForQuery(): void {
    this.callback(null, this.answers);
  }
}

/** Runs statements until one fails, in one round trip if the client allows it. */
export function runTogether(client: PgClient, steps: readonly Step[]): Promise<Answer[]> {
  // Neither pg-native nor a client with the option `pipeline` takes a query class.
  const { connection, pipeline } = client as { connection?: Partial<Wire>; pipeline?: boolean };
  if (!connection?.parse || pipeline) return runInTurn(client, steps);
  return new Promise((resolve, reject) => {
    void client.query(new RoundTrip(steps, (error, answers) => (error ? reject(error) : resolve(answers))) as never);
  });
}

async function runInTurn(client: PgClient, steps: readonly Step[]): Promise<Answer[]> {
  const answers: Answer[] = [];
  for (const { text, parameters } of steps) answers.push(await client.query(text, [...parameters]));
  return answers;
}
