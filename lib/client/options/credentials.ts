/** A user's name and secret. */
export interface Credentials {
  username?: string;
  password?: string;
  /** An OAuth 2 access token: sent by XOAUTH2 where offered, else as the password. */
  token?: string;
  /** When the token expires. The provider is asked again before then, where the broker takes a renewal. */
  expiresAt?: Date;
}

/** The part of Azure's `TokenCredential` that this package calls. */
export interface TokenCredential {
  getToken(scopes: string | string[]): Promise<{ token: string; expiresOnTimestamp: number } | null>;
}

/** @internal In epoch milliseconds. Credentials that went through JSON have their date as text. */
export function expiryOf(credentials: Credentials | undefined): number | undefined {
  return credentials?.expiresAt ? new Date(credentials.expiresAt).getTime() : undefined;
}
