import { createHmac, timingSafeEqual } from 'node:crypto';
import { asBuffer } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import type { Stores } from '../../backend/installation.ts';
import { unixTime } from '../../backend/records.ts';
import type { Authenticator, CredentialSource } from './authenticator.ts';
import { Caller } from './caller.ts';
import { NEEDED_SCOPES, type Operation } from './grants.ts';
import { decodeKey, keyId, SSH_KEYS, type SshKey } from './ssh-keys.ts';
import { readSshSecrets } from './ssh-secrets.ts';
import { StoredCallers } from './stored-callers.ts';

/** git-lfs uses one token for all transfers of a batch, which may take hours on a slow link. */
const LFS_TOKEN_SECONDS = 6 * 3600;
/** After the format's version come the key's id, the scope, the expiry, the repository in base64, and the signature. */
const LFS_TOKEN =
  /^Bearer (gdhtlfs1\.([0-9a-f]{12})\.(read|admin)\.(\d{1,12})\.([\w-]{1,400}))\.([0-9a-f]{64})$/;
const LFS_OPERATIONS = (Object.keys(NEEDED_SCOPES) as Operation[]).filter((name) => name.startsWith('lfs'));

export const LFS_TOKEN_KIND = 'LFS token';

/**
 * Turns a public key into a caller. Git LFS moves its objects over HTTP, so it also gives a key's holder a token for
 * that, which every node accepts. Such a token is signed and not stored, and it ends when its key does.
 */
export class SshAccess implements CredentialSource {
  private readonly keys: StoredCallers<SshKey>;
  private lfsSecret: Uint8Array | undefined;

  constructor(
    private readonly stores: Pick<Stores, 'meta' | 'keyring'>,
    private readonly authenticator: Authenticator,
  ) {
    this.keys = new StoredCallers(stores.meta, SSH_KEYS, decodeKey);
    authenticator.addSource(this);
  }

  /** The caller of a client that presents nothing. Only a node without tokens has one. */
  async anonymous(): Promise<Caller | undefined> {
    await this.authenticator.catchUp();
    return this.authenticator.needsTokens ? undefined : this.authenticator.authenticate('');
  }

  /** The caller that a client is once it has proved that it holds the key. It may have expired. */
  async callerOf(publicKey: Buffer): Promise<Caller | undefined> {
    await this.authenticator.catchUp();
    const known = await this.keys.get(keyId(publicKey));
    return known && publicKey.equals(known.credential.publicKey) ? known.caller : undefined;
  }

  /** The value of an Authorization header, or undefined on a node without tokens. */
  async issueLfsToken(
    { token }: Caller,
    repository: string,
    direction: 'download' | 'upload',
  ): Promise<string | undefined> {
    const key = token && (await this.keys.get(token.id))?.credential;
    if (!key) return undefined;
    // The token never allows more than its key. An admin needs the highest scope to remove another's lock.
    const scope = direction === 'download' ? 'read' : 'admin';
    const name = Buffer.from(repository).toString('base64url');
    const claims = ['gdhtlfs1', key.id, scope, unixTime() + LFS_TOKEN_SECONDS, name].join('.');
    return `Bearer ${claims}.${(await this.sign(claims, key))?.toString('hex')}`;
  }

  recognizes(presented: string): boolean {
    return presented.startsWith('Bearer gdhtlfs1.');
  }

  async authenticate(presented: string): Promise<Caller> {
    const [, claims, id, scope, expires, name, signature] = LFS_TOKEN.exec(presented) ?? [];
    const key = id ? await this.keys.get(id) : undefined;
    const expected = key && (await this.sign(claims, key.credential));
    const advice = 'run the command again to get a new one';
    if (!key || !expected || !timingSafeEqual(expected, Buffer.from(signature, 'hex')))
      throw new DhtError('token-invalid', 'the LFS token is invalid, or its SSH key has been revoked', {
        advice,
      });
    if (Number(expires) <= unixTime())
      throw new DhtError('token-invalid', 'the LFS token has expired', { advice });
    key.caller.signal.throwIfAborted();
    const grants = [`${scope}:${Buffer.from(name, 'base64url').toString()}`];
    const credential = {
      ...key.credential,
      kind: LFS_TOKEN_KIND,
      grants,
      expires: 0,
      operations: LFS_OPERATIONS,
    };
    return new Caller(credential, key.caller);
  }

  refresh(): Promise<void> {
    return this.keys.refresh();
  }

  /** The signature covers when the key was added, so that adding a revoked key again does not revive its tokens. */
  private async sign(claims: string, { created }: SshKey): Promise<Buffer | undefined> {
    this.lfsSecret ??= (await readSshSecrets(this.stores))?.lfsSecret;
    return (
      this.lfsSecret && createHmac('sha256', asBuffer(this.lfsSecret)).update(`${claims} ${created}`).digest()
    );
  }
}
