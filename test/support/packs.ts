import { createHash } from 'node:crypto';
import { deflateSync } from 'node:zlib';
import { typeNamed } from '../../shared/git/object.ts';
import { encodeDelta } from '../../shared/pack/delta-encoder.ts';
import { encodeDeltaHeader, encodePackHeader, encodeWholeHeader } from '../../shared/pack/entry.ts';
import type { Sandbox } from './sandbox.ts';

export function idOf(type: string, content: string | Buffer) {
  return createHash('sha1')
    .update(`${type} ${Buffer.byteLength(content)}\0`)
    .update(content)
    .digest('hex');
}

export function wholeEntry(type: string, content: string | Buffer) {
  return Buffer.concat([
    encodeWholeHeader(typeNamed(type)!, Buffer.byteLength(content)),
    deflateSync(content),
  ]);
}

/** A delta on `base` by its id, or the whole object if that saves too little. */
export function thinEntry(type: string, content: Buffer, base: Buffer) {
  const delta = encodeDelta(base, content, content.length >> 1);
  if (!delta) return wholeEntry(type, content);
  return Buffer.concat([
    encodeDeltaHeader(delta.length, Buffer.from(idOf(type, base), 'hex')),
    deflateSync(delta),
  ]);
}

/** `base` is a distance back or an id. The delta copies all of `from`, which is under 64 KiB, and adds `suffix`. */
export function appendingEntry(base: number | string, from: string, suffix: string) {
  const size = (n: number): number[] => (n < 128 ? [n] : [(n % 128) | 128, ...size(n >> 7)]);
  const copy = [0xb0, from.length & 255, from.length >> 8];
  const delta = Buffer.from([
    ...size(from.length),
    ...size(from.length + suffix.length),
    ...copy,
    suffix.length,
    ...Buffer.from(suffix),
  ]);
  const header = encodeDeltaHeader(delta.length, typeof base === 'number' ? base : Buffer.from(base, 'hex'));
  return Buffer.concat([header, deflateSync(delta)]);
}

/** A delta that makes `content` of `base`, which starts `distance` bytes earlier. */
export function offsetEntry(distance: number, base: Buffer, content: Buffer) {
  const delta = encodeDelta(base, content, content.length)!;
  return Buffer.concat([encodeDeltaHeader(delta.length, distance), deflateSync(delta)]);
}

export function packOf(entries: Buffer[]) {
  const body = Buffer.concat([encodePackHeader(entries.length), ...entries]);
  return Buffer.concat([body, createHash('sha1').update(body).digest()]);
}

/** What git would push for these revisions, such as `main` and `^main~1`. */
export function gitPack(box: Sandbox, repo: string, ...revisions: string[]) {
  const args = ['pack-objects', '--revs', '--thin', '--delta-base-offset', '--stdout', '-q'];
  return box.gitBytes(repo, args, { input: revisions.map((line) => `${line}\n`).join('') });
}

/** Has git check a pack and add it to a repository. */
export function indexPack(box: Sandbox, repo: string, pack: Buffer) {
  return box.gitBytes(repo, ['index-pack', '--stdin', '--fix-thin', '--strict'], { input: pack });
}

export const treeOf = (...entries: string[][]) =>
  Buffer.concat(
    entries.flatMap(([mode, name, id]) => [Buffer.from(`${mode} ${name}\0`), Buffer.from(id, 'hex')]),
  );

export const commitOf = (tree: string, ...parents: string[]) =>
  `tree ${tree}\n${parents.map((id) => `parent ${id}\n`).join('')}author A <a@example.com> 1 +0000\ncommitter A <a@example.com> 1 +0000\n\nm\n`;

/** A delta on the object `base`, which has 64 KiB or more. It repeats the first 64 KiB, and adds `suffix`. */
export function repeatingEntry(base: string, baseSize: number, times: number, suffix: string) {
  const size = (n: number): number[] => (n < 128 ? [n] : [(n % 128) | 128, ...size(Math.floor(n / 128))]);
  const delta = Buffer.concat([
    Buffer.from([...size(baseSize), ...size(times * 65_536 + suffix.length)]),
    Buffer.alloc(times, 0x80),
    Buffer.from([suffix.length, ...Buffer.from(suffix)]),
  ]);
  return Buffer.concat([encodeDeltaHeader(delta.length, Buffer.from(base, 'hex')), deflateSync(delta)]);
}
