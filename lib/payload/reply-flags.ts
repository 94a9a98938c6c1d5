/** The application properties that shape a stream of replies. */
export const ReplyFlag = { more: 'reply-more', error: 'reply-error', empty: 'reply-empty' } as const;
