import crc32 from 'crc-32';
import { SHA1, SHA256, type HashAlgorithm } from '../git/object.ts';
import { damaged } from './fields.ts';

export const REF_BLOCK = 0x72;
export const LOG_BLOCK = 0x67;
export const INDEX_BLOCK = 0x69;

/** A type byte and a 24-bit length. */
export const BLOCK_HEADER_BYTES = 4;
export const MAX_BLOCK_BYTES = 0xffffff;

const MAGIC = 'REFT';
const V1_HEADER_BYTES = 24;
const V2_HEADER_BYTES = 28;
/** The footer repeats the header, then adds five positions and a checksum. */
const FOOTER_EXTRA_BYTES = 44;
const HASH_IDS = { sha1: 'sha1', sha256: 's256' } as const;

/** The size of a version 1 table without records. */
export const EMPTY_TABLE_BYTES = 2 * V1_HEADER_BYTES + FOOTER_EXTRA_BYTES;

export interface Header {
  hash: HashAlgorithm;
  minUpdateIndex: number;
  maxUpdateIndex: number;
}

/** Where a run of blocks of one type lies, together with its index. */
export interface Section {
  type: number;
  /** The first block of a table is at 0: it includes the table's header. */
  start: number;
  /** The top level of the index, or 0 without one. */
  index: number;
  end: number;
}

export interface Layout extends Header {
  headerBytes: number;
  /** The size that blocks are padded to, or 0. */
  alignment: number;
  refs: Section | undefined;
  logs: Section | undefined;
}

/** The header of an unaligned table. Version 2 only where version 1 cannot name the hash. */
export function encodeHeader({ hash, minUpdateIndex, maxUpdateIndex }: Header): Buffer {
  const version = hash.name === 'sha1' ? 1 : 2;
  const header = Buffer.alloc(version === 1 ? V1_HEADER_BYTES : V2_HEADER_BYTES);
  header.write(MAGIC);
  header[4] = version;
  header.writeBigUInt64BE(BigInt(minUpdateIndex), 8);
  header.writeBigUInt64BE(BigInt(maxUpdateIndex), 16);
  if (version === 2) header.write(HASH_IDS[hash.name], V1_HEADER_BYTES);
  return header;
}

export function encodeFooter(header: Buffer, refs: Section | undefined, logs: Section | undefined): Buffer {
  const footer = Buffer.alloc(header.length + FOOTER_EXTRA_BYTES);
  let at = header.copy(footer);
  for (const position of [refs?.index, 0, 0, logs?.start, logs?.index]) {
    at = footer.writeBigUInt64BE(BigInt(position ?? 0), at);
  }
  footer.writeInt32BE(crc32.buf(footer.subarray(0, at)), at);
  return footer;
}

/** Checks a table's header and footer, and finds its sections. */
export function readLayout(bytes: Buffer): Layout {
  if (bytes.toString('latin1', 0, MAGIC.length) !== MAGIC) throw damaged('it lacks the signature');
  const version = bytes[4];
  if (version !== 1 && version !== 2) throw damaged('its version is neither 1 nor 2');
  const headerBytes = version === 1 ? V1_HEADER_BYTES : V2_HEADER_BYTES;
  const footerStart = bytes.length - headerBytes - FOOTER_EXTRA_BYTES;
  if (footerStart < headerBytes) throw damaged('it is cut short');

  const footer = bytes.subarray(footerStart);
  if (crc32.buf(footer.subarray(0, -4)) !== footer.readInt32BE(footer.length - 4)) {
    throw damaged('its footer fails the checksum');
  }
  if (footer.compare(bytes, 0, headerBytes, 0, headerBytes) !== 0) throw damaged('header and footer differ');

  const hashId = version === 1 ? HASH_IDS.sha1 : bytes.toString('latin1', V1_HEADER_BYTES, headerBytes);
  const hash = [SHA1, SHA256].find(({ name }) => HASH_IDS[name] === hashId);
  if (!hash) throw damaged('its hash algorithm is unknown');

  const minUpdateIndex = Number(bytes.readBigUInt64BE(8));
  const maxUpdateIndex = Number(bytes.readBigUInt64BE(16));
  if (minUpdateIndex > maxUpdateIndex || !Number.isSafeInteger(maxUpdateIndex)) {
    throw damaged('its range of update indexes is impossible');
  }

  const position = (field: number, shift = 0n): number => {
    const value = Number(footer.readBigUInt64BE(headerBytes + 8 * field) >> shift);
    if (value >= footerStart) throw damaged('a section starts outside the table');
    return value;
  };
  const objectStart = position(1, 5n);
  const logStart = position(3);
  const firstType = footerStart > headerBytes ? bytes[headerBytes] : undefined;
  if (firstType !== undefined && firstType !== REF_BLOCK && firstType !== LOG_BLOCK) {
    throw damaged('its first block holds neither refs nor logs');
  }
  return {
    hash,
    minUpdateIndex,
    maxUpdateIndex,
    headerBytes,
    alignment: bytes.readUIntBE(5, 3),
    refs:
      firstType === REF_BLOCK || logStart > headerBytes
        ? { type: REF_BLOCK, start: 0, index: position(0), end: objectStart || logStart || footerStart }
        : undefined,
    logs:
      firstType === LOG_BLOCK || logStart > 0
        ? { type: LOG_BLOCK, start: logStart, index: position(4), end: footerStart }
        : undefined,
  };
}
