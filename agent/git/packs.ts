// Lists a repository's packs, and merges the small ones that prefetches add, so that they never trigger `git gc --auto`.
import { existsSync, readFileSync, statSync } from 'node:fs';
import { open, readFile, rm, stat } from 'node:fs/promises';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { isRunning } from '../../platform/processes.ts';
import { toByteString } from '../../shared/bytes.ts';
import { PACK_HEADER_BYTES } from '../../shared/pack/entry.ts';
import type { LocalPack } from '../client/packs-api.ts';
import type { GitConfig } from './config.ts';
import { checkFreeSpace } from './limits.ts';
import { PACK_FILES, packNames } from './pack-files.ts';
import { Quarantine } from './quarantine.ts';
import type { Repository } from './repository.ts';

/** Git's own threshold, gc.autoPackLimit, is 50 by default. */
export const MAX_OWN_PACKS = 10;

/** The age at which Git itself treats gc.pid as stale. */
const STALE_LOCK_MS = 12 * 3600_000;

/** The names of the packs that the agent has added. `mergeOwnPacks` updates the list. */
export interface OwnPacks {
  packs: string[];
}

const modifiedAt = (path: string): number => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;

/** Whether `git gc` or `git maintenance` is at work. Like Git, it believes a gc.pid of this host only while that process runs. */
export function isMaintenanceRunning({ gitDir, objectFolder }: Repository): boolean {
  const isRecent = (path: string): boolean => Date.now() - modifiedAt(path) < STALE_LOCK_MS;
  if (isRecent(join(objectFolder, 'maintenance.lock'))) return true;
  const pidFile = join(gitDir, 'gc.pid');
  try {
    const [, pid, host] =
      (isRecent(pidFile) && /^\s*(\d+)\s+(\S+)/.exec(readFileSync(pidFile, 'latin1'))) || [];
    return pid !== undefined && (host !== hostname() || isRunning(Number(pid)));
  } catch {
    // The gc has just ended.
    return false;
  }
}

/** Chooses the smaller half of `packs`, and each further one that is at most twice the size of those chosen. */
export function chooseMerge<T extends { size: number }>(packs: T[]): T[] {
  if (packs.length <= MAX_OWN_PACKS) return [];
  const chosen: T[] = [];
  let total = 0;
  for (const pack of packs.toSorted((a, b) => a.size - b.size)) {
    if (chosen.length > packs.length / 2 && pack.size > 2 * total) break;
    chosen.push(pack);
    total += pack.size;
  }
  return chosen;
}

/**
 * Replaces some of the agent's packs by one that holds every object they held. It leaves alone a pack
 * that has a .keep file or a bitmap, or may be in a multi-pack index, and does nothing while Git's own maintenance runs.
 */
export async function mergeOwnPacks(
  repository: Repository,
  config: GitConfig,
  own: OwnPacks,
  { home, signal }: { home: string; signal: AbortSignal },
): Promise<void> {
  const isGcRunning = (): boolean => isMaintenanceRunning(repository);
  if (own.packs.length <= MAX_OWN_PACKS || isGcRunning() || config.flag('extensions.preciousobjects')) return;

  const file = (pack: string, kind: string): string => join(repository.packFolder, `${pack}.${kind}`);
  const indexes = ['multi-pack-index', 'multi-pack-index.d'].map((name) => join(repository.packFolder, name));
  const isMergeable = (pack: string): boolean => {
    const claimed = ['keep', 'bitmap'].some((kind) => existsSync(file(pack, kind)));
    return !claimed && modifiedAt(file(pack, 'idx')) > Math.max(...indexes.map(modifiedAt));
  };
  own.packs = own.packs.filter(isMergeable);

  for (const promisor of [false, true]) {
    const candidates = own.packs.filter((pack) => existsSync(file(pack, 'promisor')) === promisor);
    const sized = candidates.map((pack) => ({ pack, size: statSync(file(pack, 'pack')).size }));
    const sources = chooseMerge(sized).map(({ pack }) => pack);
    if (sources.length === 0 || isGcRunning()) continue;

    let objects = '';
    for (const pack of sources) {
      const input = toByteString(await readFile(file(pack, 'idx')));
      objects += (await repository.git(['show-index'], { input, signal })).replace(/^\d+ (\w+).*$/gm, '$1');
    }
    await checkFreeSpace(repository.objectFolder, 'merging them');
    await Quarantine.use(repository, home, async (quarantine) => {
      const args = ['pack-objects', '--stdout', '--quiet', '--delta-base-offset', '--threads=1'];
      const packed = repository.stream(args, { input: objects, signal });
      const merged = await quarantine.index(packed, { promisor, signal });
      if (isGcRunning()) return;
      own.packs = [...own.packs, ...(await quarantine.publish())];
      for (const pack of sources.filter((source) => source !== merged && isMergeable(source))) {
        for (const kind of PACK_FILES.toReversed()) await rm(file(pack, kind), { force: true });
      }
      own.packs = own.packs.filter((pack) => existsSync(file(pack, 'idx')));
    });
  }
}

async function describe(folder: string, name: string): Promise<Omit<LocalPack, 'prefetched'>> {
  const file = await open(join(folder, `${name}.pack`));
  try {
    const { buffer: header } = await file.read(Buffer.alloc(PACK_HEADER_BYTES), 0, PACK_HEADER_BYTES, 0);
    const { mtimeMs } = await stat(join(folder, `${name}.idx`));
    const { size } = await file.stat();
    return { name, bytes: size, objects: header.readUInt32BE(8), created: Math.round(mtimeMs) };
  } finally {
    await file.close();
  }
}

/** The packs in a folder that have an index, newest first. */
export async function describePacks(folder: string): Promise<Omit<LocalPack, 'prefetched'>[]> {
  const names = await packNames(folder).catch(() => []);
  const packs = [];
  // A repack may remove one meanwhile.
  for (const name of names) packs.push(await describe(folder, name).catch(() => []));
  return packs.flat().sort((a, b) => b.created - a.created);
}
