// Creating, listing, renaming and deleting repositories.
import { DhtError } from '../../shared/errors.ts';
import type { Entry, MetadataStore, Transaction } from '../backend/metadata-store.ts';
import { decodeManifest, DELETED, encodeManifest, manifestKey } from './manifest.ts';
import { findName, nameKey, scanNames, type NameEntry } from './name-index.ts';
import { chooseDefaultBranch } from './ref-transaction.ts';
import { noSuchRepository, type Repository } from './repository.ts';
import type { Snapshot } from './snapshot.ts';

export interface RepositorySummary {
  name: string;
  objectFormat: string;
  version: number;
  bytes: number;
}

function alreadyExists(repository: string): DhtError {
  const message = `there is a repository ${repository} already; choose another name`;
  return new DhtError('repository-exists', message, { repository });
}

/** `seen` is the snapshot that a first push would start from. */
export async function createRepository(repository: Repository, seen: Snapshot): Promise<void> {
  await repository.queue.commit(seen, (draft) => {
    if (draft.version > 0) throw alreadyExists(repository.name);
    chooseDefaultBranch(draft, [], ++draft.version);
  });
}

export async function* listRepositories(
  meta: MetadataStore,
  prefix: string,
  isVisible: (name: string) => boolean,
): AsyncGenerator<RepositorySummary> {
  for await (const { name, id } of scanNames(meta, prefix)) {
    const entry = isVisible(name) ? await meta.get(manifestKey(id)) : undefined;
    const manifest = entry && decodeManifest(entry.value, name);
    if (manifest?.name !== name) continue;
    const { objectFormat, version, packs } = manifest;
    yield { name, objectFormat, version, bytes: packs.reduce((sum, pack) => sum + pack.bytes, 0) };
  }
}

/** Files are stored under the id, so a rename is one transaction. A push under way to the old name fails. */
export async function renameRepository(meta: MetadataStore, name: string, newName: string): Promise<void> {
  for (let done = false; !done;) {
    const { named, entry, expect } = await readEntries(meta, name);
    // A name may be reserved by a first push that never finished.
    const reserved = await findName(meta, newName);
    if (reserved && (await meta.get(manifestKey(reserved.id)))) throw alreadyExists(newName);
    expect.push({ key: nameKey(newName), revision: reserved?.revision ?? 0 });
    if (reserved) expect.push({ key: manifestKey(reserved.id), revision: 0 });
    const manifest = encodeManifest({ ...decodeManifest(entry.value, name), name: newName });
    const put = [
      { key: nameKey(newName), value: named.value },
      { key: entry.key, value: manifest },
    ];
    done = (await meta.transact({ expect, put, delete: [nameKey(name)] })) !== undefined;
  }
}

/** Frees the name. The last manifest stays under `deleted/ID` until maintenance has deleted the stored files. */
export async function deleteRepository(meta: MetadataStore, name: string): Promise<void> {
  for (let done = false; !done;) {
    const { named, entry, expect } = await readEntries(meta, name);
    const put = [{ key: DELETED + named.id, value: entry.value }];
    done = (await meta.transact({ expect, put, delete: [nameKey(name), entry.key] })) !== undefined;
  }
}

interface Entries {
  named: NameEntry;
  entry: Entry;
  expect: Transaction['expect'];
}

async function readEntries(meta: MetadataStore, name: string): Promise<Entries> {
  const named = await findName(meta, name);
  const entry = named && (await meta.get(manifestKey(named.id)));
  if (!named || !entry) throw noSuchRepository(name);
  const expect = [
    { key: nameKey(name), revision: named.revision },
    { key: entry.key, revision: entry.revision },
  ];
  return { named, entry, expect };
}
