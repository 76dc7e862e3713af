import { createHash, randomUUID } from 'node:crypto';
import pLimit from 'p-limit';
import { asBuffer } from '../../shared/bytes.ts';
import { DhtError, hasCode, hasReason } from '../../shared/errors.ts';
import { checkInstallation, INSTALLATION_KEY, type Stores } from '../backend/installation.ts';
import { holding, LOCKS, waitForLock } from '../backend/locks.ts';
import { tryDecoding } from '../backend/records.ts';
import { CACHED, CACHED_CHANGES } from '../cache/records.ts';
import { PUSH_CHECKS } from '../hooks/check-records.ts';
import { PENDING_PUSHES } from '../hooks/pending-pushes.ts';
import { readPart, partKeys, verifyContent, writePart } from '../lfs/parts.ts';
import { decodeObject, LFS_LOCKS, LFS_OBJECTS, type LfsContent } from '../lfs/records.ts';
import { ROUND_KEY } from '../maintenance/periodic.ts';
import { SCRUBS } from '../maintenance/scrub.ts';
import { withSecretsEncrypted, withSecretsInTheClear } from '../maintenance/secrets.ts';
import { COPIES } from '../maintenance/sweep.ts';
import { ALIVE, RECORDS } from '../membership/registry.ts';
import { MIRRORS, SYNCS } from '../mirror/records.ts';
import { filesUnder, type StoredFiles } from '../odb/stored-files.ts';
import { fileNames } from '../odb/stored-pack.ts';
import { ownerOf } from '../regions/home-records.ts';
import { FEDERATION_KEY, HANDOVERS, REPLICAS } from '../regions/records.ts';
import { decodeManifest, DELETED, encodeManifest, manifestKey, UNPLACED } from '../repository/manifest.ts';
import type { Manifest } from '../repository/manifest.ts';
import { CACHED_NAMES, decodeName, nameKey, RESERVED } from '../repository/name-index.ts';
import { PROBLEMS } from '../repository/problems.ts';
import { ACCESS_KEY } from './access/tokens.ts';

const CONCURRENT_FILES = 8;
/** Far below what etcd allows in a transaction. */
const KEYS_PER_TRANSACTION = 16;

interface Copied {
  repositories: number;
  files: number;
  bytes: number;
  /** For each repository or LFS object that was left out because it is damaged, what is wrong. */
  damaged: string[];
}

/**
 * Copies an installation as of one moment, even while it is in use; sweeps wait for the copy. Each stored file is
 * verified as it is read, and again after it is written. Unused files, deleted repositories, the cache and replicas
 * are not copied, and a damaged repository or LFS object is left out.
 */
export async function copyInstallation(
  from: Stores,
  to: Stores,
  onRepository: (name: string) => void,
): Promise<Copied> {
  const [source, target] = [await checkInstallation(from), await checkInstallation(to)];
  const advice = 'give an empty destination';
  if (source === target)
    throw new DhtError('invalid-argument', 'the source and the destination are the same', { advice });
  const claim = { meta: from.meta, name: COPIES + randomUUID(), signal: new AbortController().signal };
  return holding(await waitForLock(claim), () => copyAll(from, to, target, onRepository));
}

async function copyAll(
  from: Stores,
  to: Stores,
  target: string,
  onRepository: (name: string) => void,
): Promise<Copied> {
  const entries = new Map<string, Uint8Array>();
  for await (const { key, value } of from.meta.scan('')) if (!isLocal(key)) entries.set(key, value);
  dropCachedCopies(entries);
  dropReplicas(entries);
  // A mistyped source would otherwise pass for a backup.
  if (entries.size === 0)
    throw new DhtError('source-empty', 'the source has no repositories or tokens; check its address');
  const copied: Copied = { repositories: 0, files: 0, bytes: 0, damaged: [] };
  /** Runs a step for one repository. If that is damaged, its manifest is not copied, so the copy has no such repository. */
  async function unlessDamaged(id: string, step: () => void | Promise<void>): Promise<void> {
    try {
      await step();
    } catch (error) {
      if (!isDamage(error)) throw error;
      copied.damaged.push(`${manifests.get(id)?.name ?? `id ${id}`}: ${DhtError.from(error).message}`);
      manifests.delete(id);
      for (const key of [manifestKey(id), MIRRORS + id]) entries.delete(key);
    }
  }

  const manifests = new Map<string, Manifest>();
  for (const [key, value] of entries) {
    const id = /^manifests\/(.*)/.exec(key)?.[1];
    if (!id) continue;
    await unlessDamaged(id, () => {
      const manifest = decodeManifest(value, id);
      // The copy gets a new epoch, because the two will diverge and an agent must not confuse their versions.
      const epoch = createHash('sha256').update(`${manifest.epoch} ${target}`).digest('hex').slice(0, 32);
      manifests.set(id, manifest);
      // In a federation the copy is no home until the root has agreed.
      entries.set(key, encodeManifest({ ...manifest, ...UNPLACED, pinned: manifest.pinned, epoch }));
    });
  }
  for (const [key, value] of entries) {
    const copy = tryDecoding(() => withSecretsEncrypted(to, key, withSecretsInTheClear(from, key, value)));
    if (copy instanceof DhtError) {
      copied.damaged.push(copy.message);
      entries.delete(key);
    } else entries.set(key, copy);
  }

  const hasRepository = (key: string): boolean =>
    [manifestKey(''), RESERVED].some((prefix) => entries.has(prefix + key.split('/')[1]));
  for (const key of entries.keys()) if (isLfsKey(key) && !hasRepository(key)) entries.delete(key);
  for (const key of entries.keys())
    if (key.startsWith(PUSH_CHECKS) && !manifests.has(key.split('/')[2])) entries.delete(key);
  const lfsObjects = [...entries].filter(([key]) => key.startsWith(LFS_OBJECTS));

  // An earlier, interrupted copy may have written some entries. Encrypting the same secret gives other bytes each time.
  const comparable = (key: string, value: Uint8Array): Buffer =>
    asBuffer(withSecretsInTheClear(to, key, value));
  for await (const { key, value } of to.meta.scan('')) {
    if (isLocal(key)) continue;
    const wanted = entries.get(key);
    if (!wanted || !comparable(key, value).equals(comparable(key, wanted)))
      throw new DhtError('destination-in-use', `the destination has other data (${key}); give an empty one`, {
        key,
      });
    entries.delete(key);
  }

  for (const [id, manifest] of manifests) {
    onRepository(manifest.name);
    const [source, copy] = [from, to].map(({ chunks }) => filesUnder(chunks, () => Promise.resolve(id)));
    await unlessDamaged(id, async () => {
      const sizes = await copyFiles(source, copy, manifest);
      copied.repositories++;
      copied.files += sizes.length;
      copied.bytes += sizes.reduce((sum, bytes) => sum + bytes, 0);
    });
  }

  async function copyLfsEntry([key, value]: [string, Uint8Array]): Promise<void> {
    try {
      const object = decodeObject({ key, value: asBuffer(value), revision: 0 });
      await copyLfsObject(from, to, object);
      copied.files += partKeys(object).length;
      copied.bytes += object.size;
    } catch (error) {
      if (!isDamage(error)) throw error;
      const [, id, oid] = key.split('/');
      const { message } = DhtError.from(error);
      copied.damaged.push(`the LFS object ${oid} of ${manifests.get(id)?.name ?? `id ${id}`}: ${message}`);
      entries.delete(key);
    }
  }
  const limit = pLimit(CONCURRENT_FILES);
  await limit.map(lfsObjects, copyLfsEntry).finally(() => limit.clearQueue());

  // The key that makes tokens required is written first, so that a partial copy is never open to all.
  const puts = [...entries]
    .map(([key, value]) => ({ key, value }))
    .sort((a, b) => Number(b.key === ACCESS_KEY) - Number(a.key === ACCESS_KEY));
  for (let at = 0; at < puts.length; at += KEYS_PER_TRANSACTION) {
    const put = puts.slice(at, at + KEYS_PER_TRANSACTION);
    if (await to.meta.transact({ expect: put.map(({ key }) => ({ key, revision: 0 })), put })) continue;
    const advice = 'stop its nodes, and copy to an empty one';
    throw new DhtError('destination-in-use', 'something else wrote to the destination', { advice });
  }
  return copied;
}

/** Whether a key is about these stores and their nodes, and means nothing elsewhere. */
function isLocal(key: string): boolean {
  const prefixes = [INSTALLATION_KEY, ROUND_KEY, RECORDS, ALIVE, LOCKS, SCRUBS, SYNCS, PROBLEMS, DELETED];
  return [...prefixes, CACHED, CACHED_CHANGES, PENDING_PUSHES, FEDERATION_KEY, REPLICAS, HANDOVERS].some(
    (prefix) => key.startsWith(prefix),
  );
}

function isLfsKey(key: string): boolean {
  return key.startsWith(LFS_OBJECTS) || key.startsWith(LFS_LOCKS);
}

function isDamage(error: unknown): boolean {
  return hasCode(error, 'CORRUPT') || hasReason(error, 'unsupported-format');
}

/** The cache's copies belong to their hosts, and come back with the next request. */
function dropCachedCopies(entries: Map<string, Uint8Array>): void {
  for (const [key, value] of entries) {
    if (!key.startsWith(nameKey(CACHED_NAMES))) continue;
    const { id } = decodeName({ key, value: asBuffer(value), revision: 0 });
    for (const own of [key, manifestKey(id), RESERVED + id]) entries.delete(own);
  }
}

/** So do the replicas of other regions' repositories. */
function dropReplicas(entries: Map<string, Uint8Array>): void {
  const ids = new Set<string | undefined>();
  for (const [key, value] of entries) {
    const manifest = key.startsWith(manifestKey('')) && tryDecoding(() => decodeManifest(value, key));
    if (!manifest || manifest instanceof DhtError || !manifest.home) continue;
    ids.add(key.slice(manifestKey('').length));
    for (const own of [key, nameKey(manifest.name)]) entries.delete(own);
  }
  for (const key of ids.size > 0 ? entries.keys() : []) if (ids.has(ownerOf(key))) entries.delete(key);
}

function copyLfsObject(from: Stores, to: Stores, object: LfsContent): Promise<void> {
  const copy = async (key: string): Promise<Buffer> => {
    await writePart(to.chunks, key, await readPart(from.chunks, key));
    return readPart(to.chunks, key);
  };
  // An earlier, interrupted copy may have written the part already.
  return verifyContent(object, (key) => readPart(to.chunks, key).catch(() => copy(key)));
}

/** Returns the size of each file. */
async function copyFiles(source: StoredFiles, target: StoredFiles, manifest: Manifest): Promise<number[]> {
  const names = await fileNames(source, manifest);
  const limit = pLimit(CONCURRENT_FILES);
  const copy = async (name: string): Promise<Buffer> => {
    await target.put({ name, bytes: await source.get(name) });
    return target.get(name);
  };
  // An earlier, interrupted copy may have written the file already.
  const ensure = async (name: string): Promise<number> =>
    (await target.get(name).catch(() => copy(name))).length;
  return limit.map(names, ensure).finally(() => limit.clearQueue());
}
