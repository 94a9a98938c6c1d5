import type { Command } from '../command.js';
import { broker } from './broker.js';

/** Every command, in the order of the help. */
export const COMMANDS: readonly Command[] = [broker];
