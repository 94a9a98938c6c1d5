import { ConfigurationError, UnsupportedError } from '../../client/index.js';
import { checkOptions, oneOf } from '../../client/internal.js';
import { quoted } from '../../codec/printable.js';
import { DEFAULTS, tableName, type DatabaseSettings } from '../adapter.js';
import { driverReasonOf, DatabaseError } from '../errors.js';
import type { Transactor } from '../transactor.js';
import { textOf, type DatabaseFamily, type Family, type Row } from './family.js';
import { mysql } from './mysql.js';
import { postgres } from './postgres.js';
import { raw } from './statement.js';

/** Raise it with any change to the columns, the ids or the stored outputs that an older release would misread. */
const LAYOUT_VERSION = 1;
/** The version is in the table's comment, where emptying the table does not lose it. */
const COMMENT = `nestjs-amqp10 layout ${LAYOUT_VERSION}`;

export const FAMILIES: Record<DatabaseFamily, Family> = { postgres, mysql };

/** The statements that create the table, for the application's own migrations. Throws ConfigurationError. */
export function tableSql(family: DatabaseFamily, options: { table?: string } = {}): string[] {
  const rules = { family: oneOf(...Object.keys(FAMILIES)), table: tableName };
  checkOptions({ ...options, family: family ?? null }, rules, 'tableSql');
  return FAMILIES[family].create(options.table ?? DEFAULTS.table, COMMENT);
}

/** Asks the server what it is. Throws UnsupportedError for one without SKIP LOCKED. */
export async function detectFamily(transactor: Transactor): Promise<DatabaseFamily> {
  const [row] = await transactor.run(({ query }) => query(raw('SELECT version() AS version')));
  if (row?.version === undefined) {
    throw new ConfigurationError("The database adapter's query() must give the rows, as an array of objects");
  }
  const version = textOf(row.version);
  if (version.startsWith('PostgreSQL')) return 'postgres';
  const [major, minor] = version.split('.').map((part) => parseInt(part));
  if (version.includes('MariaDB') ? major * 100 + minor >= 1006 : major >= 8) return 'mysql';
  throw new UnsupportedError(
    `The database is ${quoted(version)}. Database transactions need PostgreSQL, MySQL 8 or MariaDB 10.6`,
  );
}

/** Makes sure of a table that this release can use, or throws ConfigurationError. Gives the most bytes of a statement. */
export async function prepareTable(
  transactor: Transactor,
  familyName: DatabaseFamily,
  { table, migrate }: DatabaseSettings,
): Promise<number> {
  const family = FAMILIES[familyName];
  const inspect = async (): Promise<Row | undefined> =>
    (await transactor.run(({ query }) => query(family.inspect(table)))).at(0);
  const command = `npx nestjs-amqp10 sql ${familyName}${table === DEFAULTS.table ? '' : ` --table ${table}`}`;
  const refuse = (problem: string, cause?: unknown): never => {
    throw new ConfigurationError(`The table ${quoted(table)} ${problem}`, { cause });
  };

  let found = await inspect();
  if (!found && migrate) {
    // Of instances that start together one succeeds. The others fail when it has committed, and then find the table.
    const failure = await create(transactor, family, table);
    found = await inspect();
    if (!found && failure) {
      if (failure.error instanceof DatabaseError) throw failure.error;
      const fix = `Let the user create tables, or run the SQL that "${command}" prints`;
      refuse(`could not be created: ${driverReasonOf(failure.error)}. ${fix}`, failure.error);
    }
  }
  if (!found) {
    return refuse(`does not exist. Give the adapter { migrate: true }, or run the SQL that "${command}" prints`);
  }
  const version = Number(/nestjs-amqp10 layout (\d+)/.exec(textOf(found.comment))?.[1]);
  if (version > LAYOUT_VERSION) {
    refuse(`has layout ${version}, which is newer than this release's ${LAYOUT_VERSION}. Upgrade nestjs-amqp10`);
  }
  if (version !== LAYOUT_VERSION) {
    const fix = `If it was made from the SQL that "${command}" prints, run: ${family.describe(table, COMMENT)}`;
    refuse(`has no comment that names its layout. ${fix}. If not, give the option table another name`);
  }
  if (found.problem) refuse(textOf(found.problem));
  return found.bytes ? Number(textOf(found.bytes)) : Infinity;
}

async function create(transactor: Transactor, family: Family, table: string): Promise<{ error: unknown } | undefined> {
  try {
    await transactor.run(async ({ query }) => {
      for (const statement of family.create(table, COMMENT)) await query(raw(statement));
    });
    return undefined;
  } catch (error) {
    return { error };
  }
}
