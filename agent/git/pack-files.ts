// Moves the files of packs between object folders.
import { constants } from 'node:fs';
import * as fs from 'node:fs/promises';
import { join } from 'node:path';
import { system } from '../../platform/system.ts';
import { ignoring } from '../../shared/errors.ts';

/** The files of a pack, in the order in which they are published. Git sees a pack once it has an index. */
export const PACK_FILES = ['keep', 'pack', 'promisor', 'rev', 'idx'];

/** Where a pack and its index are. */
export type PackPaths = Record<'pack' | 'idx', string>;

/** The names of the packs in a folder that have an index, such as `pack-1a2b…`. */
export async function packNames(folder: string): Promise<string[]> {
  const files = await fs.readdir(folder).catch(ignoring('ENOENT'));
  return (files ?? []).flatMap((file) => /^([^.].*)\.idx$/.exec(file)?.[1] ?? []);
}

/** The mode that the user's git gives a pack in `packFolder`, whose own mode shows their umask and core.sharedRepository. */
export async function packFileMode(packFolder: string): Promise<number> {
  return (await fs.stat(packFolder)).mode & 0o444;
}

async function copyDurably(from: string, to: string): Promise<void> {
  await fs.copyFile(from, to, constants.COPYFILE_FICLONE);
  // A pack is read-only.
  if (!system.canSyncReadOnly) return;
  const file = await fs.open(to);
  await file.sync().finally(() => file.close());
}

export function linkOrCopy(from: string, to: string): Promise<void> {
  return fs.link(from, to).catch(() => copyDurably(from, to));
}

/** Gives the folder `to` the packs of `from`. A file is hard-linked if it has the mode and group that it would get there. */
export async function sharePacks(from: string, to: string): Promise<void> {
  const [mode, { gid }, packs] = await Promise.all([packFileMode(to), fs.stat(to), packNames(from)]);
  for (const file of packs.flatMap((pack) => PACK_FILES.map((kind) => `${pack}.${kind}`))) {
    const [source, target] = [join(from, file), join(to, file)];
    const stats = await fs.stat(source).catch(ignoring('ENOENT'));
    if (!stats) continue;
    const copy = async (): Promise<void> => {
      const temporary = join(to, `tmp_${file}`.replace('.', '_'));
      await copyDurably(source, temporary);
      // Some file systems have no modes.
      await fs.chmod(temporary, mode).catch(() => {});
      await fs.rename(temporary, target);
    };
    await ((stats.mode & 0o777) === mode && stats.gid === gid ? fs.link(source, target).catch(copy) : copy());
  }
}
