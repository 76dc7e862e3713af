// What a region gives to the replicas of other regions: a home's manifests and records, and any holder's files.
import { LRUCache } from 'lru-cache';
import pLimit from 'p-limit';
import { coalesce } from '../../shared/async/coalesce.ts';
import { untilAborted } from '../../shared/async/signals.ts';
import { DhtError } from '../../shared/errors.ts';
import type { Stores } from '../backend/installation.ts';
import { listObjects, noSuchObject, type Pointer } from '../lfs/records.ts';
import type { LfsReader, LfsStore } from '../lfs/store.ts';
import { MIB } from '../limits.ts';
import { cachedFiles, type Storage } from '../odb/caches.ts';
import { listRepositories } from '../repository/catalog.ts';
import { encodeManifest } from '../repository/manifest.ts';
import type { Problems } from '../repository/problems.ts';
import { noSuchRepository, type Repositories, type Repository } from '../repository/repository.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import type { Workers } from '../worker/workers.ts';
import { addedFiles, shortName, topFiles } from './added-files.ts';
import type { peer, PeerCall } from './calls.ts';
import { exportHomeRecords } from './home-records.ts';
import { movingError } from './home-search.ts';
import type { Homes } from './homes.ts';
import type { Links } from './links.ts';
import type { Hint } from './records.ts';

/** The files of a small push go with its manifest, which saves the replica two round trips. */
const INLINE_BYTES = 512 * 1024;
/** A chunk is in memory as it was read, and in its message. */
const FILE_MEMORY_BYTES = 3 * MIB;

const RECENT_BYTES = 8 * MIB;
const RECENT_MS = 2000;

export interface SourceDependencies extends Stores {
  repositories: Repositories;
  workers: Workers;
  problems: Problems;
  links: Links;
  homes: Homes;
  lfs: LfsStore;
  /** Downloads an LFS object that a mirror lacks. */
  openMirroredLfs(repository: Repository, pointer: Pointer): LfsReader;
  onRead(name: string): void;
}

/** The files of the last pushes by their names, which are unique. Every region asks for them at about the same time. */
type RecentFiles = LRUCache<string, Buffer, Storage>;

/** What a replica has, as far as its home knows. */
interface Known {
  have: Set<string>;
  epoch: string;
  term: number;
  revision: number;
}

export function serveReplicas(dependencies: SourceDependencies): void {
  const { meta, repositories, workers, links, homes, lfs } = dependencies;

  async function requireHome(name: string, hint: Hint | null): Promise<Repository> {
    const found = await homes.check(name, hint);
    if ('elsewhere' in found) throw movingError(name);
    if (!found.snapshot) throw noSuchRepository(name);
    return found.repository;
  }

  const recent: RecentFiles = new LRUCache({
    maxSize: RECENT_BYTES,
    sizeCalculation: ({ length }) => length + 1,
    ttl: RECENT_MS,
    ttlAutopurge: true,
    ignoreFetchAbort: true,
    fetchMethod: (name, _, { context }) => cachedFiles(context).get(name),
  });
  links.handle('manifest', (request, call) => answerManifest(dependencies, recent, request, call));

  links.handle('file', ({ name, file }, call) =>
    workers.fetchMemory.use(FILE_MEMORY_BYTES, call.signal, async () => {
      const { snapshot } = await repositories.find(name);
      if (!snapshot) throw noSuchRepository(name);
      await call.frames.write(await snapshot.storage.files.get(file));
    }),
  );

  links.handle('lfsObject', async ({ name, pointer }, call) => {
    const { repository, snapshot } = await repositories.find(name);
    if (!snapshot) throw movingError(name);
    const { oid, size } = pointer!;
    await repository.whilePinned(snapshot, async () => {
      const object = await lfs.find(repository, oid);
      const { home, upstream } = snapshot.manifest;
      const isMirrored = !home && upstream !== '' && (!object || object.damaged);
      // Only the home can tell that there is no such object.
      if (!object && !isMirrored) throw home ? movingError(name) : noSuchObject(oid);
      const reader = isMirrored
        ? dependencies.openMirroredLfs(repository, { oid, size })
        : lfs.reader(object!);
      for await (const data of reader.read({ start: 0, end: reader.size }, call.signal))
        await call.frames.write(data);
    });
  });

  links.handle('lfsObjects', async ({ name, hint }, call) => {
    const objects = await listObjects(meta, await (await requireHome(name, hint)).id());
    await call.replyInPages(objects, (pointers) => ({ pointers }));
  });

  links.handle('records', async ({ name, hint }, call) => {
    const id = await (await requireHome(name, hint)).id();
    await call.replyInPages(exportHomeRecords(dependencies, id), (entries) => ({ entries }));
  });

  links.handle('list', ({ name: prefix }, call) =>
    call.replyInPages(
      listRepositories(meta, prefix, () => true),
      (page) => ({ repositories: page }),
    ),
  );
}

async function answerManifest(
  dependencies: SourceDependencies,
  recent: RecentFiles,
  { name, hint, mode, epoch, revision, have }: peer.ManifestRequest,
  call: PeerCall,
): Promise<void> {
  const { homes, problems } = dependencies;
  const found = await homes.check(name, hint);
  if ('elsewhere' in found) return call.reply({ home: found.elsewhere });
  const { repository, snapshot, newName } = found;
  if (!snapshot) return call.reply({ manifest: { newName } });
  if (mode === 'describe') return call.reply({ manifest: { manifest: encodeManifest(snapshot.manifest) } });
  dependencies.onRead(name);

  let known: Known = { have: new Set(have), epoch, term: hint?.term ?? 0, revision };
  const send = async (current: Snapshot): Promise<void> => {
    const answer = await repository.whilePinned(current, () => describe(current, known, recent));
    await call.reply({ manifest: { ...answer, problems: problems.of(repository) } });
    const { manifest } = current;
    known = { ...manifest, have: new Set(topFiles(manifest).map(shortName)), revision: current.revision };
  };
  if (mode === 'hold')
    return repository.whilePinned(snapshot, () => send(snapshot).then(() => untilAborted(call.signal)));
  await send(snapshot);
  if (mode !== 'follow') return;

  // The replica asks anew when this call ends, and so learns what has become of the repository.
  const sendNewest = coalesce(async () => {
    const now = await homes.check(name, hint);
    if ('elsewhere' in now || now.snapshot?.manifest.epoch !== known.epoch) throw movingError(name);
    await send(now.snapshot);
  });
  const unwatch = problems.watch(repository, () => void sendNewest().catch(() => {}));
  try {
    for await (const { revision: newest } of repository.feed.follow(call.signal))
      if (newest > known.revision) await sendNewest();
  } catch (error) {
    const { code, reason } = DhtError.from(error);
    if (code !== 'NOT_FOUND' && reason !== 'home-moved') throw error;
  } finally {
    unwatch();
  }
}

async function describe(
  snapshot: Snapshot,
  known: Known,
  recent: RecentFiles,
): Promise<peer.ManifestAnswer.$Properties> {
  const { manifest, revision } = snapshot;
  if (revision === known.revision && manifest.term === known.term && manifest.epoch === known.epoch)
    return { unchanged: true };
  const answer = { manifest: encodeManifest(manifest), revision };
  const has = (name: string): boolean => known.have.has(shortName(name));
  const packBytes = manifest.packs.reduce((sum, { index, bytes }) => sum + (has(index) ? 0 : bytes), 0);
  if (packBytes > INLINE_BYTES) return answer;

  const stored = { get: (name: string) => recent.forceFetch(name, { context: snapshot.storage }) };
  const names = await addedFiles(stored, manifest, has);
  let room = 2 * INLINE_BYTES;
  const read = async (key: string): Promise<peer.Entry.$Properties[]> => {
    const value = room > 0 ? await stored.get(key) : undefined;
    return value && (room -= value.length) > 0 ? [{ key, value }] : [];
  };
  const files = (await pLimit(4).map(names, read)).flat();
  return { ...answer, files, whole: files.length === names.length };
}
