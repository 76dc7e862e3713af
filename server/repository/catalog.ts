// Creating, listing, renaming and deleting repositories.
import { DhtError, hasCode } from '../../shared/errors.ts';
import type { Entry, MetadataStore, Transaction } from '../backend/metadata-store.ts';
import { tryDecoding } from '../backend/records.ts';
import { MAIN, setHead } from './default-branch.ts';
import {
  decodeManifest,
  DELETED,
  encodeManifest,
  manifestKey,
  requireHome,
  type Manifest,
} from './manifest.ts';
import {
  decodeName,
  findName,
  findNewName,
  isCachedName,
  movedKey,
  nameKey,
  type NameEntry,
} from './name-index.ts';
import { problemKeys } from './problems.ts';
import { noSuchRepository, renamed, type Repository } from './repository.ts';
import { Retries } from './retries.ts';
import type { Snapshot } from './snapshot.ts';

export interface RepositorySummary {
  name: string;
  objectFormat: string;
  version: number;
  bytes: number;
  /** Why its records cannot be read. Only the name is known then. */
  problem?: string;
}

function alreadyExists(repository: string): DhtError {
  const message = `there is a repository ${repository} already; choose another name`;
  return new DhtError('repository-exists', message, { repository });
}

/** `seen` is the snapshot that a first push would start from. */
export async function createRepository(repository: Repository, seen: Snapshot): Promise<void> {
  await repository.queue.commit(seen, (draft) => {
    if (draft.version > 0) throw alreadyExists(repository.name);
    setHead(draft, MAIN, ++draft.version);
  });
}

/** Replicas are left out, since their homes list them. */
export async function* listRepositories(
  meta: MetadataStore,
  prefix: string,
  isVisible: (name: string) => boolean,
): AsyncGenerator<RepositorySummary> {
  for await (const entry of meta.scan(nameKey(prefix))) {
    const name = entry.key.slice(nameKey('').length);
    if (isCachedName(name) || !isVisible(name)) continue;
    const manifest = await readManifest(meta, entry, name).catch((error: unknown) => {
      if (!hasCode(error, 'CORRUPT') && !hasCode(error, 'UNSUPPORTED')) throw error;
      return DhtError.from(error);
    });
    if (manifest instanceof DhtError)
      yield { name, objectFormat: '', version: 0, bytes: 0, problem: manifest.message };
    else if (manifest?.name === name && !manifest.home) {
      const { objectFormat, version, packs } = manifest;
      yield { name, objectFormat, version, bytes: packs.reduce((sum, pack) => sum + pack.bytes, 0) };
    }
  }
}

async function readManifest(meta: MetadataStore, named: Entry, name: string): Promise<Manifest | undefined> {
  const entry = await meta.get(manifestKey(decodeName(named).id));
  return entry && decodeManifest(entry.value, name);
}

/** A term belongs to a name, so the root of a federation gives the new name its own. */
function asRenamed(manifest: Manifest): Manifest {
  requireHome(manifest);
  return { ...manifest, term: 0 };
}

/**
 * Files are stored under the id, so a rename is one transaction. A push under way to the old name fails, and later
 * requests follow. `prepare` may change the manifest too, or refuse by throwing.
 */
export async function renameRepository(
  meta: MetadataStore,
  name: string,
  newName: string,
  prepare = asRenamed,
): Promise<void> {
  const retries = new Retries();
  for (;;) {
    const { named, entry, expect } = await readEntries(meta, name);
    // A name may be reserved by a first push that never finished.
    const reserved = await findName(meta, newName);
    if (reserved && (await meta.get(manifestKey(reserved.id)))) throw alreadyExists(newName);
    expect.push({ key: nameKey(newName), revision: reserved?.revision ?? 0 });
    if (reserved) expect.push({ key: manifestKey(reserved.id), revision: 0 });
    const manifest = encodeManifest({ ...prepare(decodeManifest(entry.value, name)), name: newName });
    const put = [
      { key: nameKey(newName), value: named.value },
      { key: entry.key, value: manifest },
      { key: movedKey(name), value: named.value },
    ];
    if (await meta.transact({ expect, put, delete: [nameKey(name), movedKey(newName)] })) return;
    await retries.wait();
  }
}

/** Frees the name. The last manifest stays under `deleted/ID` until maintenance has deleted the stored files. `check` may refuse by throwing. */
export async function deleteRepository(
  meta: MetadataStore,
  name: string,
  check: (manifest: Manifest) => void = requireHome,
): Promise<void> {
  const retries = new Retries();
  for (;;) {
    const { named, entry, expect } = await readEntries(meta, name);
    const manifest = tryDecoding(() => decodeManifest(entry.value, name));
    // A repository whose manifest is damaged can be deleted too.
    if (!(manifest instanceof DhtError)) check(manifest);
    const put = [{ key: DELETED + named.id, value: entry.value }];
    const keys = [nameKey(name), movedKey(name), entry.key, ...problemKeys(named.id)];
    if (await meta.transact({ expect, put, delete: keys })) return;
    await retries.wait();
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
  if (!named || !entry) {
    // Deleting or renaming a repository needs its present name, so that an old script cannot hit the wrong one.
    const newName = await findNewName(meta, name);
    throw newName ? renamed(name, newName) : noSuchRepository(name);
  }
  const expect = [
    { key: nameKey(name), revision: named.revision },
    { key: entry.key, revision: entry.revision },
  ];
  return { named, entry, expect };
}
