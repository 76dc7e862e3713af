// Finds the ids of the objects in a pack, without the product's code and without starting git.
import assert from 'node:assert/strict';
import { inflateSync } from 'node:zlib';
import { idOf } from '../support/packs.ts';
import type { ObjectReader } from './object-reader.ts';

const TYPES = [undefined, 'commit', 'tree', 'blob', 'tag'];
const [OFS_DELTA, REF_DELTA] = [6, 7];
const KEY_BYTES = 24;

function applyDelta(base: Buffer, delta: Buffer) {
  let at = 0;
  function size() {
    let value = 0;
    for (let scale = 1, byte = 128; byte & 128; scale *= 128) value += ((byte = delta[at++]) & 127) * scale;
    return value;
  }
  /** A little-endian number, of which only the bytes that `present` marks are stored. */
  function sparse(present: number) {
    let value = 0;
    for (let byte = 0; byte < 4; byte++) if (present & (1 << byte)) value += delta[at++] * 256 ** byte;
    return value;
  }
  assert.equal(size(), base.length);
  const result = Buffer.alloc(size());
  let filled = 0;
  while (at < delta.length) {
    const instruction = delta[at++];
    if (instruction & 128) {
      const start = sparse(instruction & 15);
      filled += base.copy(result, filled, start, start + (sparse((instruction >> 4) & 7) || 0x10000));
    } else filled += delta.copy(result, filled, at, (at += instruction));
  }
  assert.equal(filled, result.length);
  return result;
}

/** Thousands of answers share most of their entries, so it inflates and hashes an entry only the first time. */
export class PackReader {
  private readonly seen = new Map<string, { deflated: Buffer; id: string }>();

  constructor(private readonly objects: ObjectReader) {}

  /** Maps the id of each object in the pack to the id of its delta's base, if it has one. */
  async read(pack: Buffer) {
    const bases = new Map<string, string | undefined>();
    const idAt = new Map<number, string>();
    let at = 12;
    for (let left = pack.readUInt32BE(8); left > 0; left--) {
      const start = at;
      let byte = pack[at++];
      const kind = (byte >> 4) & 7;
      let size = byte & 15;
      for (let scale = 16; byte & 128; scale *= 128) size += ((byte = pack[at++]) & 127) * scale;
      let base: string | undefined;
      if (kind === REF_DELTA) base = pack.toString('hex', at, (at += 20));
      if (kind === OFS_DELTA) {
        let distance = (byte = pack[at++]) & 127;
        while (byte & 128) distance = (distance + 1) * 128 + ((byte = pack[at++]) & 127);
        base = idAt.get(start - distance);
        assert(base, 'a delta has no base at its offset');
      }

      const key = `${base ?? kind} ${size} ${pack.toString('latin1', at, at + Math.min(size, KEY_BYTES))}`;
      let entry = this.seen.get(key);
      if (!entry?.deflated.equals(pack.subarray(at, at + entry.deflated.length))) {
        entry = await this.decode(pack.subarray(at), kind, size, base);
        this.seen.set(key, entry);
      }
      at += entry.deflated.length;
      idAt.set(start, entry.id);
      bases.set(entry.id, base);
    }
    assert.equal(at, pack.length - 20);
    return bases;
  }

  private async decode(rest: Buffer, kind: number, size: number, base?: string) {
    const { buffer, engine } = inflateSync(rest, { info: true, chunkSize: size + 64 });
    assert.equal(buffer.length, size);
    const from = base && (await this.objects.read(base));
    const { type, content } = from
      ? { type: from.type, content: applyDelta(from.content, buffer) }
      : { type: TYPES[kind]!, content: buffer };
    const id = idOf(type, content);
    this.objects.remember(id, { type, content });
    return { deflated: Buffer.from(rest.subarray(0, engine.bytesWritten)), id };
  }
}
