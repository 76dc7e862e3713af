// The JSON of the read API's answers, as docs/openapi.json describes it.
import { isUtf8 } from 'node:buffer';
import { fromByteString, type ByteString } from '../../shared/bytes.ts';
import { isoDate, type CommitDetails, type Person } from '../browse/commit.ts';
import type { Patch } from '../browse/patch.ts';
import { MODES, typeOf, type TreeEntry } from '../browse/trees.ts';
import type { ChangedFile, Comparison, Log } from '../service/api/commits.ts';
import type { TreeList } from '../service/api/files.ts';
import type { ListedRef, RefList } from '../service/api/refs.ts';

export function refsJson({ objectFormat, head, refs, next }: RefList): object {
  return { objectFormat, head: refJson(head), refs: refs.map(refJson), next: next ?? null };
}

export function commitJson({ id, tree, parents, author, committer, message }: CommitDetails): object {
  return {
    id,
    tree,
    parents,
    author: personJson(author),
    committer: personJson(committer),
    ...text('message', message),
  };
}

export function logJson({ commits, next }: Log): object {
  return { commits: commits.map(commitJson), next: next ?? null };
}

export function treeJson({ id, entries, next }: TreeList): object {
  return {
    id,
    entries: entries.map((entry) => ({
      ...text('name', entry.path.slice(entry.path.lastIndexOf('/') + 1)),
      ...text('path', entry.path),
      ...entryJson(entry),
      size: entry.size,
    })),
    next: next ?? null,
  };
}

export function comparisonJson({
  base,
  rev,
  mergeBases,
  ahead,
  behind,
  log,
  from,
  files,
  next,
}: Comparison): object {
  return {
    base: base ?? null,
    rev,
    mergeBases,
    ahead,
    behind,
    commits: log.commits.map(commitJson),
    nextCommits: log.next ?? null,
    from: from ?? null,
    files: files.map(fileJson),
    next: next ?? null,
  };
}

/** Six octal digits, as git prints it. */
export function modeText(mode: number): string {
  return mode.toString(8).padStart(6, '0');
}

/** Escapes every byte but those that mean themselves anywhere in a URL or in a header's parameter. */
export function percentEncoded(bytes: ByteString): string {
  return bytes.replace(
    /[^\w./~-]/g,
    (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase().padStart(2, '0')}`,
  );
}

/** Bytes that are not UTF-8 lose something as text, so they also get a field with their exact value. */
function text(field: string, bytes: ByteString): Record<string, string> {
  if (!/[\x80-\xff]/.test(bytes)) return { [field]: bytes };
  const raw = fromByteString(bytes);
  return { [field]: raw.toString(), ...(!isUtf8(raw) && { [`${field}Encoded`]: percentEncoded(bytes) }) };
}

function refJson({ name, id, peeled, target }: ListedRef): object {
  return { ...text('name', name), id: id ?? null, peeled, ...(target && text('target', target)) };
}

function personJson({ name, email, when }: Person): object {
  return { ...text('name', name), ...text('email', email), date: when ? isoDate(when) : null };
}

function entryJson(entry: TreeEntry): object {
  return { type: typeOf(entry), mode: modeText(entry.mode), id: entry.id };
}

function fileJson({ path, before, after, patch }: ChangedFile): object {
  const kindOf = ({ mode }: TreeEntry): number => (mode === MODES.executable ? MODES.file : mode);
  const status = !before
    ? 'added'
    : !after
      ? 'deleted'
      : kindOf(before) === kindOf(after)
        ? 'modified'
        : 'type-changed';
  return {
    ...text('path', path),
    status,
    old: before ? entryJson(before) : null,
    new: after ? entryJson(after) : null,
    ...(patch && patchJson(patch)),
  };
}

function patchJson(patch: Patch): object {
  if (typeof patch === 'string') return { patchOmitted: patch };
  return { additions: patch.additions, deletions: patch.deletions, ...text('patch', patch.hunks) };
}
