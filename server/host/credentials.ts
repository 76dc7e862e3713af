import { createHmac, randomBytes } from 'node:crypto';

/** It is never written anywhere, so a fingerprint is of no use outside this process. */
const FINGERPRINT_KEY = randomBytes(32);

/** What a caller has presented for a Git host. The value is in a private field, so that no log can show it. */
export class HostCredentials {
  static readonly NONE = new HostCredentials('');
  readonly #authorization: string;

  constructor(
    authorization: string,
    /** The caller has presented a token of this node instead, which no host may see. */
    readonly isNodeToken = false,
  ) {
    // These schemes sign in a connection, which would then serve other callers.
    this.#authorization = isNodeToken || /^(NTLM|Negotiate)\b/i.test(authorization) ? '' : authorization;
  }

  get isAnonymous(): boolean {
    return this.#authorization === '';
  }

  get headers(): Record<string, string> {
    return this.isAnonymous ? {} : { authorization: this.#authorization };
  }

  /** Tells these credentials from others, and does not reveal them. */
  get fingerprint(): string {
    const hmac = createHmac('sha256', FINGERPRINT_KEY);
    return hmac.update(`${this.isNodeToken} ${this.#authorization}`).digest('base64');
  }
}
