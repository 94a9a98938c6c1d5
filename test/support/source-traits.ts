import { EmbeddedDialect } from '../../lib/client/dialects/embedded.js';
import type { SourcePlan } from '../../lib/client/index.js';

/** The option `dialect` for an embedded broker whose queue is said to have these ways. */
export const withSourceTraits =
  (traits: Partial<SourcePlan>, queue = 'p') =>
  (context) =>
    new (class extends EmbeddedDialect {
      override async source(address) {
        return { ...(await super.source(address)), ...(address.queue === queue && traits) };
      }
    })(context);
