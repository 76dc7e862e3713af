import { timingSafeEqual } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import { DhtError } from '../../../shared/errors.ts';
import type { MetadataStore, Watch } from '../../backend/metadata-store.ts';
import { Caller } from './caller.ts';
import { refuseForeignHost, refuseWebPages } from './guard.ts';
import { ACCESS_KEY, hashToken, listTokens, readToken, tokenId } from './tokens.ts';

const RETRY_MS = 1000;

/**
 * Says who sent a request, for both protocols. Tokens that are in use are kept in memory, so a request
 * costs no read, and are checked again whenever the store reports a change.
 */
export class Gate {
  private readonly anyone = new Caller();
  private readonly callers = new Map<string, Caller>();
  private watch: Watch | undefined;
  private changes = 0;
  /** The count of changes that `callers` reflects. */
  private checked = -1;
  private checking: Promise<void> | undefined;
  private retry: NodeJS.Timeout | undefined;

  static async open(meta: MetadataStore): Promise<Gate> {
    const gate = new Gate(meta);
    gate.watch = await meta.watch(ACCESS_KEY, () => {
      gate.changes++;
      gate.checkInBackground();
    });
    await gate.catchUp().catch(async (error: unknown) => {
      await gate.close();
      throw error;
    });
    return gate;
  }

  private constructor(private readonly meta: MetadataStore) {}

  /** True from the first token on, even if all are revoked. */
  get needsTokens(): boolean {
    return this.anyone.signal.aborted;
  }

  async admit(request: IncomingMessage): Promise<Caller> {
    refuseWebPages(request);
    await this.catchUp();
    if (!this.needsTokens) {
      refuseForeignHost(request);
      return this.anyone;
    }
    const text = presentedToken(request);
    if (!text)
      throw new DhtError(
        'token-required',
        'this cluster needs a token; give it as the password, with any user name',
      );
    const caller = await this.callerOf(text);
    if (!caller)
      throw new DhtError('token-invalid', 'the token is unknown or has been revoked; ask for a new one');
    caller.signal.throwIfAborted();
    return caller;
  }

  async close(): Promise<void> {
    const { watch } = this;
    this.watch = undefined;
    clearTimeout(this.retry);
    await watch?.close();
  }

  private async callerOf(text: string): Promise<Caller | undefined> {
    const id = tokenId(text);
    while (id && !this.callers.has(id)) {
      const { changes } = this;
      const token = await readToken(this.meta, id);
      if (!token) return undefined;
      // After a change, what was read may have been revoked, and no later check would find it here.
      if (changes === this.changes && !this.callers.has(id)) this.callers.set(id, new Caller(token));
    }
    const caller = id ? this.callers.get(id) : undefined;
    return caller && timingSafeEqual(caller.token!.hash, hashToken(text)) ? caller : undefined;
  }

  /** Fails while a change cannot be read, so that nobody is admitted on old knowledge. */
  private async catchUp(): Promise<void> {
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
    const known = [...this.callers];
    if (await this.meta.get(ACCESS_KEY)) this.anyone.dismiss('this cluster now needs a token');
    const live = new Set(known.length > 0 ? (await listTokens(this.meta)).map(({ id }) => id) : []);
    for (const [id, caller] of known.filter(([each]) => !live.has(each))) {
      caller.dismiss('the token has been revoked; ask for a new one');
      this.callers.delete(id);
    }
    this.checked = changes;
  }
}

/** A bearer token, or the password of basic credentials, or their user name if they have no password. */
function presentedToken({ headers }: IncomingMessage): string {
  const [, scheme = '', value = ''] = /^(Basic|Bearer) +(\S+)$/i.exec(headers.authorization ?? '') ?? [];
  if (scheme.toLowerCase() !== 'basic') return value;
  const [name, password] = Buffer.from(value, 'base64').toString().split(':');
  return password || name;
}
