// Finds the stored files that one manifest has and an earlier one lacks, without reading the packs that they share.
import { decodeBitmaps } from '../odb/bitmaps.ts';
import type { StoredFiles } from '../odb/stored-files.ts';
import { fileNames, type FileRefs } from '../odb/stored-pack.ts';

const SHORT_NAME_LENGTH = 12;

type Parts = Omit<FileRefs, 'retired'>;

export function shortName(name: string): string {
  // Two files with the same content differ only in their random suffix.
  return name.slice(0, name.indexOf('.')).slice(-SHORT_NAME_LENGTH);
}

/** The files that a manifest names itself. Whoever has one of them has all that it names. */
export function topFiles({ tables, packs }: Pick<FileRefs, 'tables' | 'packs'>): string[] {
  return [...tables, ...packs.flatMap(({ index, bitmaps }) => (bitmaps ? [index, bitmaps] : [index]))];
}

/** `has` is asked about the manifest's top files. Reftables come first, and each pack's index before its chunks. */
export async function addedFiles(
  files: Pick<StoredFiles, 'get'>,
  manifest: Parts,
  has: (name: string) => boolean,
): Promise<string[]> {
  const ofPacks = manifest.packs.map(async (pack) => {
    const alone = { ...manifest, tables: [], retired: [], packs: [{ ...pack, bitmaps: '' }] };
    const names = has(pack.index) ? [] : [...(await fileNames(files, alone))];
    if (!pack.bitmaps || has(pack.bitmaps)) return names;
    const { pages } = decodeBitmaps(await files.get(pack.bitmaps));
    return [...names, pack.bitmaps, ...(pages?.files ?? []).map(({ name }) => name)];
  });
  return [...manifest.tables.filter((name) => !has(name)), ...(await Promise.all(ofPacks)).flat()];
}
