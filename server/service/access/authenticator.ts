import { timingSafeEqual } from 'node:crypto';
import { DhtError } from '../../../shared/errors.ts';
import type { MetadataStore, Watch } from '../../backend/metadata-store.ts';
import { Caller } from './caller.ts';
import { StoredCallers } from './stored-callers.ts';
import { ACCESS_KEY, decodeToken, findToken, hashToken, tokenId, TOKENS, type Token } from './tokens.ts';

const RETRY_MS = 1000;

/** Checks one kind of password that is not a stored token. */
export interface CredentialSource {
  /** Whether `presented` is of this kind and is meant for this cluster, valid or not. It is then never sent to a host. */
  recognizes(presented: string): boolean;
  /** Is called only with what it recognizes, and throws `token-invalid` to refuse that. */
  authenticate(presented: string): Promise<Caller>;
  /** Says what is wrong with a password that is of this kind, but is not meant for this cluster. */
  refusalOf?(presented: string): DhtError | undefined;
  /** Is called before the first request, and after each change to the stored credentials. While it fails, nobody is admitted. */
  refresh?(): Promise<void>;
}

/**
 * Turns a credential into a caller, for every front end. From `open` to `close` it watches the metadata store, and
 * revokes the callers whose credentials are gone.
 */
export class Authenticator {
  private readonly anonymous = new Caller();
  private readonly tokens: StoredCallers<Token>;
  private readonly sources: CredentialSource[] = [];
  private watch: Watch | undefined;
  private changes = 0;
  /** The number of changes that the callers reflect. */
  private checked = -1;
  private checking: Promise<void> | undefined;
  private retry: NodeJS.Timeout | undefined;

  static async open(meta: MetadataStore): Promise<Authenticator> {
    const authenticator = new Authenticator(meta);
    authenticator.watch = await meta.watch(ACCESS_KEY, () => {
      authenticator.changes++;
      authenticator.checkInBackground();
    });
    await authenticator.catchUp().catch(async (error: unknown) => {
      await authenticator.close();
      throw error;
    });
    return authenticator;
  }

  private constructor(private readonly meta: MetadataStore) {
    this.tokens = new StoredCallers(meta, TOKENS, decodeToken);
  }

  /** True from the first token on, even if all are revoked. */
  get needsTokens(): boolean {
    return this.anonymous.signal.aborted;
  }

  addSource(source: CredentialSource): void {
    this.sources.push(source);
    this.changes++;
    this.checkInBackground();
  }

  /** `presented` is what the client gave as its credentials, in which a token may be anywhere, or the empty string. */
  async authenticate(presented: string): Promise<Caller> {
    await this.catchUp();
    const source = this.sources.find((each) => each.recognizes(presented));
    if (source) return source.authenticate(presented);
    if (!this.needsTokens) return this.anonymous;
    const advice = 'give it as the password, with any user name';
    if (!presented) throw new DhtError('token-required', 'this cluster needs a token', { advice });
    const text = findToken(presented);
    const id = tokenId(text);
    if (!id) {
      const refusal = this.sources.map((each) => each.refusalOf?.(presented)).find(Boolean);
      if (refusal) throw refusal;
      const problem = text.includes('gdht_')
        ? 'the token is cut short or altered'
        : 'the password is not a token';
      throw new DhtError(
        'token-invalid',
        `${problem}; give the whole of one, which is 82 characters from "gdht_" on`,
      );
    }
    const known = await this.tokens.get(id);
    if (!known || !timingSafeEqual(known.credential.hash, hashToken(text)))
      throw new DhtError('token-invalid', 'the token is unknown or has been revoked; ask for a new one');
    known.caller.signal.throwIfAborted();
    return known.caller;
  }

  /** Whether `presented` holds a token of this cluster, even a mistyped one. Another cluster's is not meant. */
  async holdsOwnToken(presented: string): Promise<boolean> {
    if (presented && this.sources.length > 0) await this.catchUp();
    if (this.sources.some((source) => source.recognizes(presented))) return true;
    const id = /gdht_([0-9a-f]{12})/.exec(presented)?.[1];
    return id !== undefined && (await this.tokens.get(id)) !== undefined;
  }

  async close(): Promise<void> {
    const { watch } = this;
    this.watch = undefined;
    clearTimeout(this.retry);
    await watch?.close();
  }

  /** Fails while a change cannot be read, so that a revoked token is never accepted. */
  async catchUp(): Promise<void> {
    while (this.checked !== this.changes)
      await (this.checking ??= this.check().finally(() => (this.checking = undefined)));
  }

  private checkInBackground(): void {
    clearTimeout(this.retry);
    this.catchUp().catch(() => {
      if (this.watch) this.retry = setTimeout(() => this.checkInBackground(), RETRY_MS);
    });
  }

  private async check(): Promise<void> {
    const { changes } = this;
    if (await this.meta.get(ACCESS_KEY)) this.anonymous.revoke('this cluster now needs a token');
    await this.tokens.refresh();
    for (const source of this.sources) await source.refresh?.();
    this.checked = changes;
  }
}
