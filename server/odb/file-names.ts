import { hashAlgorithm } from '../../shared/git/object-id.ts';
import type { Storage } from './caches.ts';
import { StoredPack, type PackRef } from './stored-pack.ts';

/** The fields of a manifest that refer to stored files. */
export interface Contents {
  objectFormat: string;
  packs: readonly PackRef[];
  retired: readonly PackRef[];
  tables: readonly string[];
}

/** Lists every stored file that a manifest refers to, directly or through a pack index. */
export async function fileNames(storage: Storage, manifest: Contents): Promise<Set<string>> {
  const names = new Set(manifest.tables);
  for (const ref of [...manifest.packs, ...manifest.retired]) {
    const { index } = await StoredPack.open(storage, ref, hashAlgorithm(manifest.objectFormat));
    for (const name of [ref.index, ref.bitmaps, ...index.chunks.map((chunk) => chunk.name)])
      if (name) names.add(name);
  }
  return names;
}
