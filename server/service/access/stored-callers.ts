import type { Entry, MetadataStore } from '../../backend/metadata-store.ts';
import { Caller, type Credential } from './caller.ts';

interface Known<T> {
  caller: Caller;
  credential: T;
  revision: number;
}

/**
 * The callers of one kind of stored credential, by id. Those in use are kept in memory, so that a request costs no
 * read. Its owner calls `refresh` after each change to the stored ones.
 */
export class StoredCallers<T extends Credential> {
  private readonly known = new Map<string, Known<T>>();
  private refreshes = 0;

  constructor(
    private readonly meta: MetadataStore,
    /** Each credential is stored under this prefix and its id. */
    private readonly prefix: string,
    private readonly decode: (entry: Entry) => T,
  ) {}

  async get(id: string): Promise<Omit<Known<T>, 'revision'> | undefined> {
    while (!this.known.has(id)) {
      const { refreshes } = this;
      const entry = await this.meta.get(this.prefix + id);
      if (!entry) return undefined;
      // If a refresh began during the read, this one may be revoked, and that refresh has missed it.
      if (refreshes !== this.refreshes || this.known.has(id)) continue;
      const credential = this.decode(entry);
      this.known.set(id, { caller: new Caller(credential), credential, revision: entry.revision });
    }
    return this.known.get(id);
  }

  /** Revokes the callers whose credentials are gone or have been replaced. */
  async refresh(): Promise<void> {
    this.refreshes++;
    const known = [...this.known];
    if (known.length === 0) return;
    const revisions = new Map<string, number>();
    for await (const { key, revision } of this.meta.scan(this.prefix)) revisions.set(key, revision);
    for (const [id, { caller, credential, revision }] of known) {
      if (revisions.get(this.prefix + id) === revision) continue;
      caller.revoke(`the ${credential.kind} has been revoked; ask for a new one`);
      this.known.delete(id);
    }
  }
}
