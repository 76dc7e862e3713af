// Writes a zip file as a stream, with the names, modes and times that `git archive` gives it. Zip libraries take names
// as text, and git's are bytes.
import { isUtf8 } from 'node:buffer';
import { promisify } from 'node:util';
import { createDeflateRaw, deflateRaw, deflateRawSync, inflateRawSync } from 'node:zlib';
import crc32 from 'crc-32';
import { fromByteString } from '../../../shared/bytes.ts';
import { isBinary, loadContent, PIECE_BYTES, through, type Content } from '../content.ts';
import type { Read } from '../read.ts';
import { MODES } from '../trees.ts';
import { Batch, type ArchiveHeader, type Member } from './member.ts';

const SIGNATURES = {
  local: 0x04034b50,
  descriptor: 0x08074b50,
  central: 0x02014b50,
  end64: 0x06064b50,
  locator: 0x07064b50,
  end: 0x06054b50,
};
const FLAGS = { hasDescriptor: 1 << 3, isUtf8: 1 << 11 };
const METHODS = { stored: 0, deflated: 8 };
const VERSIONS = { plain: 10, zip64: 45, madeOnUnix: 0x0317 };
const EXTRAS = { zip64: 0x0001, time: 0x5455 };
const DOS_FOLDER = 0x10;
const [MAX_16, MAX_32] = [0xffff, 0xffffffff];
/** A file of this size might deflate to more than 32 bits can count. */
const ZIP64_BYTES = 0xff000000;
/** A larger file is deflated as it is read, and its checksum and sizes follow it. */
const MAX_LOADED_BYTES = 256 * 1024;
/** A larger file is deflated outside the event loop. */
const MAX_BLOCKING_BYTES = 32 * 1024;

/** What the central directory repeats of a member. */
interface Written {
  flags: number;
  method: number;
  checksum: number;
  deflatedSize: number;
  size: number;
  isText: boolean;
}

type Field = [bytes: 1 | 2 | 4 | 8, value: number];

export async function* writeZip(
  read: Read,
  members: AsyncIterable<Member>,
  { commit = '', time }: ArchiveHeader,
  level: number | undefined,
): AsyncGenerator<Buffer> {
  const batch = new Batch();
  const directory = new CentralDirectory(read);
  const dosTime = toDosTime(time);
  const timeExtra = pack([2, EXTRAS.time], [2, 5], [1, 1], [4, time % 2 ** 32]);

  for await (const member of members) {
    const { content, mode } = member;
    const name = fromByteString(member.path);
    const { offset } = batch;
    const size = content?.size ?? 0;
    const isLarge = size >= ZIP64_BYTES;
    const flags = /[\x80-\xff]/.test(member.path) && isUtf8(name) ? FLAGS.isUtf8 : 0;
    const written: Written = {
      flags,
      method: METHODS.stored,
      checksum: 0,
      deflatedSize: 0,
      size,
      isText: false,
    };
    const addLocalHeader = (): void => {
      const sizes = isLarge
        ? [MAX_32, MAX_32]
        : written.flags & FLAGS.hasDescriptor
          ? [0, 0]
          : [written.deflatedSize, size];
      const extra = isLarge ? Buffer.concat([timeExtra, zip64Extra([0, 0])]) : timeExtra;
      batch.add(
        pack([4, SIGNATURES.local], ...sharedFields(written, isLarge, dosTime, sizes, name, extra)),
        name,
        extra,
      );
    };

    if (size > MAX_LOADED_BYTES) {
      written.flags |= FLAGS.hasDescriptor;
      written.method = METHODS.deflated;
      addLocalHeader();
      for await (const piece of deflateStream(content!, written, level)) {
        batch.add(piece);
        if (batch.isFull) yield batch.take();
      }
      const width = isLarge ? 8 : 4;
      batch.add(
        pack([4, SIGNATURES.descriptor], [4, written.checksum], [width, written.deflatedSize], [width, size]),
      );
    } else {
      const data = content && (await deflateWhole(content, written, mode === MODES.symlink ? 0 : level));
      addLocalHeader();
      if (data) batch.add(data);
    }
    written.isText = member.isText ?? written.isText;
    directory.add(centralHeader(written, mode, offset, dosTime, name, timeExtra));
    if (batch.isFull) yield batch.take();
  }

  const start = batch.offset;
  for (const piece of directory.pieces()) {
    batch.add(piece);
    if (batch.isFull) yield batch.take();
    if (read.due) await read.pause();
  }
  batch.add(...endRecords(directory.count, start, batch.offset, commit));
  yield batch.take();
}

/** Returns the bytes to store, which are the file's own if deflating does not shorten them. */
async function deflateWhole(content: Content, written: Written, level: number | undefined): Promise<Buffer> {
  const data = await loadContent(content);
  written.checksum = crc32.buf(data) >>> 0;
  written.isText = !isBinary(data);
  let deflated = data;
  if (level !== 0 && data.length > MAX_BLOCKING_BYTES)
    deflated = await promisify(deflateRaw)(data, { level });
  else if (level !== 0 && data.length > 0)
    deflated = deflateRawSync(data, { level, chunkSize: data.length + 64 });
  if (deflated.length < data.length) written.method = METHODS.deflated;
  written.deflatedSize = Math.min(deflated.length, data.length);
  return deflated.length < data.length ? deflated : data;
}

async function* deflateStream(
  content: Content,
  written: Written,
  level: number | undefined,
): AsyncGenerator<Buffer> {
  async function* checked(): AsyncGenerator<Buffer> {
    let isFirst = true;
    for await (const piece of content.pieces()) {
      if (isFirst) written.isText = !isBinary(piece);
      isFirst = false;
      written.checksum = crc32.buf(piece, written.checksum) >>> 0;
      yield piece;
    }
  }
  for await (const piece of through(checked(), createDeflateRaw({ level, chunkSize: PIECE_BYTES }))) {
    written.deflatedSize += piece.length;
    yield piece;
  }
}

/** The list of all members, which ends the file. It is kept compressed until then, at about 25 bytes for each. */
class CentralDirectory {
  count = 0;
  private readonly batch = new Batch();
  private readonly compressed: Buffer[] = [];

  constructor(private readonly read: Read) {}

  add(header: Buffer[]): void {
    this.count++;
    this.batch.add(...header);
    if (!this.batch.isFull) return;
    const piece = Buffer.from(deflateRawSync(this.batch.take(), { level: 1 }));
    this.read.hold(piece.length);
    this.compressed.push(piece);
  }

  *pieces(): Generator<Buffer> {
    for (const piece of this.compressed) yield inflateRawSync(piece);
    yield this.batch.take();
  }
}

/** Like git, it gives only links and executable files a Unix mode, so that the others get the unpacker's umask. */
function centralHeader(
  written: Written,
  mode: number,
  offset: number,
  dosTime: number,
  name: Buffer,
  timeExtra: Buffer,
): Buffer[] {
  const unixMode = mode === MODES.symlink ? mode | 0o777 : mode === MODES.executable ? mode : 0;
  const isFolder = mode === MODES.tree || mode === MODES.submodule;
  const large = [written.size, written.deflatedSize, offset].filter((value) => value >= MAX_32);
  const extra = large.length > 0 ? Buffer.concat([timeExtra, zip64Extra(large)]) : timeExtra;
  const sizes = [written.deflatedSize, written.size].map((value) => Math.min(value, MAX_32));
  const header = pack(
    [4, SIGNATURES.central],
    [2, unixMode ? VERSIONS.madeOnUnix : 0],
    ...sharedFields(written, written.size >= ZIP64_BYTES, dosTime, sizes, name, extra),
    // The length of its comment, and the number of its disk.
    [4, 0],
    [2, Number(written.isText)],
    [4, isFolder ? DOS_FOLDER : unixMode * 2 ** 16],
    [4, Math.min(offset, MAX_32)],
  );
  return [header, name, extra];
}

/** The fields that a local header and a central one both have. */
function sharedFields(
  written: Written,
  isLarge: boolean,
  dosTime: number,
  [deflatedSize, size]: number[],
  name: Buffer,
  extra: Buffer,
): Field[] {
  return [
    [2, isLarge ? VERSIONS.zip64 : VERSIONS.plain],
    [2, written.flags],
    [2, written.method],
    [4, dosTime],
    [4, written.checksum],
    [4, deflatedSize],
    [4, size],
    [2, name.length],
    [2, extra.length],
  ];
}

function zip64Extra(values: number[]): Buffer {
  return pack([2, EXTRAS.zip64], [2, 8 * values.length], ...values.map((value): Field => [8, value]));
}

/** The central directory lies from `start` up to `end`. The file has one disk, whose number is 0. */
function endRecords(count: number, start: number, end: number, comment: string): Buffer[] {
  const shortCount: Field = [2, Math.min(count, MAX_16)];
  const [size, offset] = [end - start, start].map((value): Field => [4, Math.min(value, MAX_32)]);
  const last = [
    pack([4, SIGNATURES.end], [4, 0], shortCount, shortCount, size, offset, [2, comment.length]),
    Buffer.from(comment),
  ];
  if (count < MAX_16 && end < MAX_32) return last;
  const record = pack(
    [2, VERSIONS.madeOnUnix],
    [2, VERSIONS.zip64],
    [8, 0],
    [8, count],
    [8, count],
    [8, end - start],
    [8, start],
  );
  const locator = pack([4, SIGNATURES.locator], [4, 0], [8, end], [4, 1]);
  return [pack([4, SIGNATURES.end64], [8, record.length]), record, locator, ...last];
}

/** The date and time in UTC, within the years 1980 to 2107 that the field can hold. */
function toDosTime(time: number): number {
  const date = new Date(Math.min(Math.max(1000 * time, Date.UTC(1980)), Date.UTC(2108) - 1));
  const day = ((date.getUTCFullYear() - 1980) << 9) | ((date.getUTCMonth() + 1) << 5) | date.getUTCDate();
  return (
    day * 2 ** 16 + ((date.getUTCHours() << 11) | (date.getUTCMinutes() << 5) | (date.getUTCSeconds() >> 1))
  );
}

/** Joins little-endian numbers. */
function pack(...fields: Field[]): Buffer {
  const bytes = Buffer.allocUnsafe(fields.reduce((sum, [width]) => sum + width, 0));
  let at = 0;
  for (const [width, value] of fields)
    at = width === 8 ? bytes.writeBigUInt64LE(BigInt(value), at) : bytes.writeUIntLE(value, at, width);
  return bytes;
}
