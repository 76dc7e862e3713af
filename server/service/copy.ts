import { createHash, randomUUID } from 'node:crypto';
import pLimit from 'p-limit';
import { DhtError } from '../../shared/errors.ts';
import { checkInstallation, INSTALLATION_KEY, type Stores } from '../backend/installation.ts';
import { holding, LOCKS, waitForLock } from '../backend/locks.ts';
import { ROUND_KEY } from '../maintenance/periodic.ts';
import { SCRUBS } from '../maintenance/scrub.ts';
import { COPIES } from '../maintenance/sweep.ts';
import { ALIVE, RECORDS } from '../membership/registry.ts';
import { SYNCS } from '../mirror/mirrors.ts';
import { Caches } from '../odb/caches.ts';
import { filesUnder, type StoredFiles } from '../odb/stored-files.ts';
import { fileNames } from '../odb/stored-pack.ts';
import { decodeManifest, DELETED, encodeManifest, type Manifest } from '../repository/manifest.ts';
import { ACCESS_KEY } from './access/tokens.ts';

const CONCURRENT_FILES = 8;
/** Far below what etcd allows in a transaction. */
const KEYS_PER_TRANSACTION = 16;

interface Copied {
  repositories: number;
  files: number;
  bytes: number;
}

/**
 * Copies an installation as of one moment, even while it is in use; sweeps wait for the copy. Each stored file is
 * verified as it is read, and again after it is written. Unused files and deleted repositories are not copied.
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
  const manifests = new Map<string, Manifest>();
  for await (const { key, value } of from.meta.scan('')) {
    if (isLocal(key)) continue;
    entries.set(key, value);
    const id = /^manifests\/(.*)/.exec(key)?.[1];
    if (!id) continue;
    const manifest = decodeManifest(value, id);
    // The copy gets a new epoch, because the two will diverge and an agent must not confuse their versions.
    const epoch = createHash('sha256').update(`${manifest.epoch} ${target}`).digest('hex').slice(0, 32);
    manifests.set(id, manifest);
    entries.set(key, encodeManifest({ ...manifest, epoch }));
  }
  // A mistyped source would otherwise pass for a backup.
  if (entries.size === 0)
    throw new DhtError('source-empty', 'the source has no repositories or tokens; check its address');
  for await (const { key, value } of to.meta.scan('')) {
    if (isLocal(key)) continue;
    const wanted = entries.get(key);
    if (!wanted || !value.equals(wanted))
      throw new DhtError('destination-in-use', `the destination has other data (${key}); give an empty one`, {
        key,
      });
    entries.delete(key);
  }

  const copied = { repositories: manifests.size, files: 0, bytes: 0 };
  for (const [id, manifest] of manifests) {
    onRepository(manifest.name);
    const [source, copy] = [from, to].map(({ chunks }) => filesUnder(chunks, () => Promise.resolve(id)));
    const sizes = await copyFiles(source, copy, manifest);
    copied.files += sizes.length;
    copied.bytes += sizes.reduce((sum, bytes) => sum + bytes, 0);
  }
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
  const prefixes = [INSTALLATION_KEY, ROUND_KEY, RECORDS, ALIVE, LOCKS, SCRUBS, SYNCS, DELETED];
  return prefixes.some((prefix) => key.startsWith(prefix));
}

/** Returns the size of each file. */
async function copyFiles(source: StoredFiles, target: StoredFiles, manifest: Manifest): Promise<number[]> {
  const names = await fileNames({ files: source, caches: new Caches(2 ** 20), scope: '' }, manifest);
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
