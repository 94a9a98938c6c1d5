import type { WaitOptions } from '../../timing/waiting.js';
import type { StoredOutput } from '../table/stored-outputs.js';

/** What went wrong outside any handler. */
export interface Trouble {
  error: unknown;
  /** Milliseconds until the next try. `undefined` for a row that has just been set aside. */
  retryIn: number | undefined;
  /** The output that could not be sent. Without one, the trouble is with the database. */
  output?: Partial<StoredOutput>;
}

/** The broker, and the error hooks, as the table's rows need them. */
export interface Outlet {
  /** Connects if need be, and says whether the broker was reached in time. It never rejects. */
  isReachable(options: WaitOptions): Promise<boolean>;
  /** Resolves when the broker has accepted the message. */
  send(output: StoredOutput): Promise<void>;
  report(trouble: Trouble): void;
}
