import { hasReason } from '../../shared/errors.ts';
import type { Storage } from '../odb/caches.ts';
import { isIntact, type NamedFile, type StoredFiles } from '../odb/stored-files.ts';
import type { Repository } from '../repository/repository.ts';
import type { Holders } from './holders.ts';

/**
 * The stored files of a replica. A file that is missing or damaged is downloaded when it is read. So a manifest can be
 * served before its files have arrived, a copy resumes with the files that it has, and damage repairs itself.
 */
export class ReplicaFiles {
  readonly storage: Storage;
  /** The region to ask last. */
  home = '';
  private readonly downloads = new Map<string, Promise<Buffer>>();

  constructor(
    readonly repository: Repository,
    private readonly holders: Holders,
  ) {
    const files: StoredFiles = {
      ...repository.storage.files,
      get: (name) => this.get(name),
      locate: (names) => this.locate(names),
    };
    this.storage = { ...repository.storage, files };
  }

  get(name: string): Promise<Buffer> {
    return this.orDownload(name, this.repository.storage.files);
  }

  private async locate(names: readonly string[]): ReturnType<StoredFiles['locate']> {
    const { files } = this.repository.storage;
    return files.locate(names).catch(async (error: unknown) => {
      if (!hasReason(error, 'damaged-stored-data')) throw error;
      await Promise.all(names.map((name) => this.ensure(name)));
      return files.locate(names);
    });
  }

  /** Makes sure that the chunk store has the file intact, and resolves to its size. */
  async ensure(name: string): Promise<number> {
    return (await this.orDownload(name, this.repository.originals)).length;
  }

  /** Stores a file that has come with a manifest. A damaged one is left to be downloaded. */
  async receive(file: NamedFile): Promise<void> {
    if (isIntact(file)) await this.storage.files.put(file);
  }

  private async orDownload(name: string, local: StoredFiles): Promise<Buffer> {
    const { downloads } = this;
    return (
      downloads.get(name) ??
      local.get(name).catch((error: unknown) => {
        if (!hasReason(error, 'damaged-stored-data')) throw error;
        if (!downloads.has(name))
          downloads.set(
            name,
            this.download(name).finally(() => downloads.delete(name)),
          );
        return downloads.get(name)!;
      })
    );
  }

  private async download(name: string): Promise<Buffer> {
    const bytes = await this.holders.file(this.home, name);
    await this.storage.files.put({ name, bytes });
    return bytes;
  }
}
