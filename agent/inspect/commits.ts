// Reads the commits of a user's repository: their ranges, the files that they change, and those files' contents.
import { decodeText, fromByteString } from '../../shared/bytes.ts';
import type { ObjectId } from '../../shared/git/object.ts';
import type { Result } from '../client/api.ts';
import type { ChangedFile, FileContent, FileVersion, Page } from '../client/browse-api.ts';
import { GitConfig } from '../git/config.ts';
import type { Repository } from '../git/repository.ts';

const MAX_SUBJECT = 500;
const MAX_BODY = 4000;
const FIELDS = ['%H', '%P', '%an', '%ae', '%at', '%s', '%b'];
const MAX_CONTENT_BYTES = 16 * 1024 * 1024;

export interface Range {
  from?: ObjectId;
  to: ObjectId;
}

export async function listCommits(
  repository: Repository,
  { from, to, exclude = [], skip = 0, limit }: Range & Page & { exclude?: ObjectId[] },
  signal: AbortSignal,
): Promise<Result<'commits'>> {
  const format = `--format=${FIELDS.map((field) => `${field}%x00`).join('')}`;
  const args = ['rev-list', '--no-commit-header', '--encoding=UTF-8', format];
  const excluded = [...(from ? [from] : []), ...exclude].map((id) => `^${id}`);
  args.push(`--skip=${skip}`, `--max-count=${limit + 1}`, to, ...excluded, '--');
  const fields = decodeText(await repository.git(args, { signal })).split('\0');
  const commits = Array.from({ length: Math.floor(fields.length / FIELDS.length) }, (_, index) => {
    const start = index * FIELDS.length;
    const [id, parents, author, email, seconds, subject, body] = fields.slice(start, start + FIELDS.length);
    return {
      id: id.trim(),
      parents: parents.split(' ').filter(Boolean),
      author,
      email,
      at: Number(seconds) * 1000,
      subject: subject.slice(0, MAX_SUBJECT),
      body: body.slice(0, MAX_BODY).trim(),
    };
  });
  return { commits: commits.slice(0, limit), more: commits.length > limit };
}

/** Counts the commits that a ref gains and loses when it moves from one id to the other. */
export async function countMove(
  repository: Repository,
  { from, to }: Required<Range>,
  signal?: AbortSignal,
): Promise<{ commits: number; dropped: number }> {
  const args = ['rev-list', '--count', '--left-right', `${from}...${to}`, '--'];
  const [dropped, commits] = (await repository.git(args, { signal })).split('\t').map(Number);
  return { commits, dropped };
}

export async function listChangedFiles(
  repository: Repository,
  { from, to, file, skip = 0, limit }: Range & Page & { file?: string },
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
    if (file !== undefined && ![oldPath, newPath].map(decodeText).includes(file)) continue;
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
