import { tableName } from '../../database/adapter.js';
import { tableSql, type DatabaseFamily } from '../../database/index.js';
import { defineCommand } from '../command.js';
import { usageError } from '../exit-codes.js';

const FAMILIES = new Map<string, DatabaseFamily>([
  ['postgres', 'postgres'],
  ['postgresql', 'postgres'],
  ['mysql', 'mysql'],
  ['mariadb', 'mysql'],
]);

export const sql = defineCommand({
  name: 'sql',
  operands: ['DATABASE'],
  summary: 'Prints the SQL that creates the table for database transactions.',
  details: 'DATABASE is postgres, mysql or mariadb. It connects to nothing.',
  options: { table: { value: 'NAME', help: 'Default: amqp_messages' } },
  run({ table }, [database]) {
    const family = FAMILIES.get(database.toLowerCase());
    if (!family) throw usageError('DATABASE must be postgres, mysql or mariadb');
    const expected = table === undefined ? undefined : tableName(table, '--table');
    if (expected) throw usageError(`--table must be ${expected}`);
    for (const statement of tableSql(family, { table })) console.log(`${statement};`);
  },
});
