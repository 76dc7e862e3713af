import { open, readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { PACK_HEADER_BYTES } from '../../shared/pack/entry.ts';
import type { RepositoryPacks } from '../client/packs-api.ts';
import type { LocalPack } from '../client/plain-api.ts';
import type { Poller } from '../prefetch/poller/poller.ts';

async function describe(folder: string, name: string): Promise<Omit<LocalPack, 'prefetched'>> {
  const file = await open(join(folder, `${name}.pack`));
  try {
    const { buffer: header } = await file.read(Buffer.alloc(PACK_HEADER_BYTES), 0, PACK_HEADER_BYTES, 0);
    const { mtimeMs } = await stat(join(folder, `${name}.idx`));
    return {
      name,
      bytes: (await file.stat()).size,
      objects: header.readUInt32BE(8),
      created: Math.round(mtimeMs),
    };
  } finally {
    await file.close();
  }
}

/** The whole packs in a folder, newest first. */
export async function describePacks(folder: string): Promise<Omit<LocalPack, 'prefetched'>[]> {
  const packs = [];
  for (const file of await readdir(folder).catch(() => [])) {
    // A repack may remove it meanwhile.
    if (/^[^.].*\.idx$/.test(file)) packs.push(await describe(folder, file.slice(0, -4)).catch(() => []));
  }
  return packs.flat().sort((a, b) => b.created - a.created);
}

/** A plain remote has no cached pack, so its report lists the repository's own. */
export async function reportLocalPacks(sync: Poller): Promise<RepositoryPacks> {
  const { repository, journal } = sync.owner;
  const packs = await describePacks(repository.packFolder);
  const local = packs.map((pack) => ({ ...pack, prefetched: journal.packs.includes(pack.name) }));
  return { url: sync.status().url, packs: [], local };
}
