// The drivers, for the programs outside this folder, which cannot import them by name.
export { default as mysql2 } from 'mysql2/promise';
export { default as pg } from 'pg';
