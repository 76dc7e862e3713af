// The tokens with which the endpoints of push checks read a push that has not been committed.
import { DhtError } from '../../../shared/errors.ts';
import type { MetadataStore, Watch } from '../../backend/metadata-store.ts';
import {
  findPushToken,
  PENDING_PUSHES,
  readPendingPush,
  type PendingPush,
} from '../../hooks/pending-pushes.ts';
import { Snapshot } from '../../repository/snapshot.ts';
import type { CredentialSource } from './authenticator.ts';
import { Caller } from './caller.ts';

const DECIDED = "the push check's token is unknown, or its push has been decided; use it before you answer";

/** The holder of a push's token, who may read one repository. */
export class PendingPushReader extends Caller {
  constructor(
    private readonly id: string,
    private readonly push: PendingPush,
  ) {
    const grants = [`read:${push.manifest.name}`];
    super({ kind: "push check's token", id, name: 'push check', grants, expires: push.expires });
  }

  /** What the holder reads instead of `current`. A repository that has taken the name meanwhile is not for it. */
  view(current: Snapshot): Snapshot {
    const { manifest } = this.push;
    if (current.manifest.epoch !== manifest.epoch) throw new DhtError('token-invalid', DECIDED);
    return new Snapshot(current.storage, manifest, current.revision, this.id);
  }
}

/** Reads a token's record for each request. From `open` to `close` it revokes the readers whose records have gone. */
export class PushTokens implements CredentialSource {
  private readonly readers = new Map<string, PendingPushReader>();
  private watch: Watch | undefined;
  private changes = 0;

  static async open(meta: MetadataStore): Promise<PushTokens> {
    const tokens = new PushTokens(meta);
    tokens.watch = await meta.watch(PENDING_PUSHES, (key) => {
      tokens.changes++;
      for (const id of tokens.readers.keys())
        if ((PENDING_PUSHES + id).startsWith(key)) void tokens.revokeIfDecided(id);
    });
    return tokens;
  }

  private constructor(private readonly meta: MetadataStore) {}

  recognizes(presented: string): boolean {
    return findPushToken(presented) !== undefined;
  }

  async authenticate(presented: string): Promise<Caller> {
    const { changes, readers } = this;
    const token = findPushToken(presented)!;
    const push = await readPendingPush(this.meta, token);
    if (!push) throw new DhtError('token-invalid', DECIDED);
    const reader = readers.get(token.id) ?? new PendingPushReader(token.id, push);
    readers.set(token.id, reader);
    // The record may have gone during the read, when there was no reader to revoke yet.
    if (changes !== this.changes) await this.revokeIfDecided(token.id);
    reader.signal.throwIfAborted();
    return reader;
  }

  async close(): Promise<void> {
    await this.watch?.close();
  }

  /** A record that cannot be read counts as gone. If it is not, the next request gets a new reader. */
  private async revokeIfDecided(id: string): Promise<void> {
    if (await this.meta.get(PENDING_PUSHES + id).catch(() => undefined)) return;
    this.readers.get(id)?.revoke(DECIDED);
    this.readers.delete(id);
  }
}
