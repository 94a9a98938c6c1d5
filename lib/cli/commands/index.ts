import type { Command } from '../command.js';
import { broker } from './broker.js';
import { dropDeadLetters } from './dead-letters-drop.js';
import { listDeadLetters } from './dead-letters-list.js';
import { redriveDeadLetters } from './dead-letters-redrive.js';
import { showDeadLetter } from './dead-letters-show.js';
import { request } from './request.js';
import { send } from './send.js';
import { sql } from './sql.js';

/** Every command, in the order of the help. */
export const COMMANDS: readonly Command[] = [
  listDeadLetters,
  showDeadLetter,
  redriveDeadLetters,
  dropDeadLetters,
  send,
  request,
  broker,
  sql,
];
