import { open, readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { PACK_HEADER_BYTES } from '../../../shared/pack/entry.ts';
import type { LocalPack } from '../../client/packs-api.ts';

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
  const packs = [];
  for (const file of await readdir(folder).catch(() => [])) {
    // A repack may remove it meanwhile.
    if (/^[^.].*\.idx$/.test(file)) packs.push(await describe(folder, file.slice(0, -4)).catch(() => []));
  }
  return packs.flat().sort((a, b) => b.created - a.created);
}
