// What a node tells an agent about the entries of a cached pack, made from git's index of it.
import type { Sandbox } from './sandbox.ts';

/** The entries in the order of their ids. An ordinal is an entry's place in the pack. */
export async function listEntries(box: Sandbox, repo: string, index: Buffer) {
  const format = `--object-format=${await box.git(repo, 'rev-parse', '--show-object-format')}`;
  const shown = (await box.gitBytes(repo, ['show-index', format], { input: index })).toString();
  const entries = [...shown.matchAll(/^(\d+) (\w+)/gm)].map(([, offset, id]) => ({ id, offset: +offset }));
  const offsets = entries.map(({ offset }) => offset).sort((a, b) => a - b);
  return entries.map((entry) => ({ ...entry, ordinal: offsets.indexOf(entry.offset) }));
}

function uint32(value: number) {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32LE(value);
  return bytes;
}

/** The `starts` of a chunk that begins at `chunkOffset` of the pack. */
export function encodeStarts(entries: { offset: number }[], chunkOffset: number) {
  const starts = entries.map(({ offset }) => offset - chunkOffset);
  return Buffer.concat(starts.sort((a, b) => a - b).map(uint32));
}

/** The answer to a `PackIndexRequest`. */
export function encodeIds(entries: { id: string; ordinal: number }[]) {
  return Buffer.concat(entries.flatMap(({ id, ordinal }) => [Buffer.from(id, 'hex'), uint32(ordinal)]));
}
