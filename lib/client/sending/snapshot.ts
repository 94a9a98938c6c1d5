import type { Message } from '../../codec/message.js';
import { inPresentContext } from '../../timing/async-context.js';
import type { SendOptions } from './pending-send.js';

/** What a dialect checks of a message, as it is now. `undefined` if it has none of the sections that can be at fault. */
export function sectionsToCheck(message: Message): Message | undefined {
  const { messageAnnotations, deliveryAnnotations, footer, applicationProperties } = message;
  if (!(messageAnnotations ?? deliveryAnnotations ?? footer ?? applicationProperties)) return undefined;
  return {
    ...message,
    messageAnnotations: messageAnnotations && { ...messageAnnotations },
    deliveryAnnotations: deliveryAnnotations && { ...deliveryAnnotations },
    footer: footer && { ...footer },
    applicationProperties: applicationProperties && { ...applicationProperties },
  };
}

/** The options of a send as they are now, with a listener that runs in the caller's context. */
export function fixOptions<Options extends SendOptions>(options: Options): Options {
  const { tag, onRemoteState } = options;
  return { ...options, tag: tag && Buffer.from(tag), onRemoteState: onRemoteState && inPresentContext(onRemoteState) };
}
