// Lists the files that differ between two commits of a user's repository, and reads their contents.
import { decodeText, fromByteString } from '../../shared/bytes.ts';
import type { ObjectId } from '../../shared/git/object-id.ts';
import type { Result } from '../client/api.ts';
import type { ChangedFile, FileContent, FileVersion, Page } from '../client/browse-api.ts';
import { GitConfig } from '../git/config.ts';
import type { Repository } from '../git/repository.ts';
import type { Range } from './commits.ts';

const MAX_CONTENT_BYTES = 16 * 1024 * 1024;

export async function listChangedFiles(
  repository: Repository,
  { from, to, skip = 0, limit }: Range & Page,
  signal: AbortSignal,
): Promise<Result<'changedFiles'>> {
  // Finding renames reads blobs, which a partial clone may lack.
  const renames = (await GitConfig.read(repository)).partial ? '--no-renames' : '--find-renames';
  const base = from ?? (await repository.git(['hash-object', '-t', 'tree', '--stdin'], { signal })).trim();
  const args = ['diff-tree', '-r', '-z', '--raw', '--ignore-submodules=none', renames, base, to, '--'];
  const fields = (await repository.git(args, { signal })).split('\0');
  const version = (mode: string, id: string, path: string): FileVersion | undefined =>
    Number(mode) === 0 ? undefined : { path: decodeText(path), id, mode };
  const files: ChangedFile[] = [];
  for (let at = 0; at + 1 < fields.length;) {
    const [oldMode, newMode, oldId, newId, status] = fields[at++].slice(1).split(' ');
    const oldPath = fields[at++];
    const newPath = status.startsWith('R') ? fields[at++] : oldPath;
    files.push({ before: version(oldMode, oldId, oldPath), after: version(newMode, newId, newPath) });
  }
  return { files: files.slice(skip, skip + limit), total: files.length };
}

export async function readBlob(
  repository: Repository,
  id: ObjectId,
  signal: AbortSignal,
): Promise<FileContent> {
  const size = Number(await repository.git(['cat-file', '-s', id], { signal }));
  if (size > MAX_CONTENT_BYTES) return { size };
  const bytes = fromByteString(await repository.git(['cat-file', 'blob', id], { signal }));
  return { size, base64: bytes.toString('base64') };
}
