import { Bitset } from '../../../shared/bitset.ts';
import type { HashAlgorithm } from '../../../shared/git/object-id.ts';
import { readBitmapFile } from '../../../shared/pack/bitmap-file.ts';
import { encodeEwah, xorEwah } from '../../../shared/pack/ewah.ts';
import { namedFile, type NamedFile } from '../../odb/stored-files.ts';
import type { PackIndex } from '../../odb/pack-index.ts';
import { FORMAT, stored } from '../../backend/records.ts';
import type { Layout } from './cut.ts';

/** Renumbers the bitmaps that Git wrote for a pack, from its order of objects to the stored one. */
export function buildBitmaps(file: Buffer, hash: HashAlgorithm, layout: Layout, index: PackIndex): NamedFile {
  // Renumbering commutes with XOR, so each entry is converted as it stands.
  const bitmaps = readBitmapFile(file, hash).map(({ commit, xorOffset, ewah }) => {
    const original = new Bitset(index.objects);
    const renumbered = new Bitset(index.objects);
    xorEwah(ewah, original);
    for (let bit = original.next(0); bit >= 0; bit = original.next(bit + 1))
      renumbered.add(layout.ordinals[bit]);
    return { commit: index.ordinalAtRank(commit), xorOffset, ewah: encodeEwah(renumbered) };
  });
  return namedFile('bitmaps', stored.Bitmaps.encode({ format: FORMAT, bitmaps }).finish());
}
