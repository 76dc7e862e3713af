import assert from 'node:assert/strict';
import { inflateRawSync } from 'node:zlib';
import crc32 from 'crc-32';

/** All that an unpacker learns from a zip file of under 4 GiB. It checks each member's size and checksum. */
export function readZip(zip: Buffer) {
  const end = zip.lastIndexOf('PK\x05\x06', undefined, 'latin1');
  const hasZip64 = end >= 76 && zip.readUInt32LE(end - 20) === 0x07064b50;
  const end64 = hasZip64 ? Number(zip.readBigUInt64LE(end - 12)) : 0;
  const count = hasZip64 ? Number(zip.readBigUInt64LE(end64 + 32)) : zip.readUInt16LE(end + 10);
  let at = hasZip64 ? Number(zip.readBigUInt64LE(end64 + 48)) : zip.readUInt32LE(end + 16);
  const members = Array.from({ length: count }, () => {
    const header = zip.subarray(at);
    assert.equal(header.readUInt32LE(0), 0x02014b50);
    const [nameEnd, extraLength] = [46 + header.readUInt16LE(28), header.readUInt16LE(30)];
    at += nameEnd + extraLength;
    const local = zip.subarray(header.readUInt32LE(42));
    assert.equal(local.readUInt32LE(0), 0x04034b50);
    const stored = local
      .subarray(30 + local.readUInt16LE(26) + local.readUInt16LE(28))
      .subarray(0, header.readUInt32LE(20));
    const data = header.readUInt16LE(10) === 8 ? inflateRawSync(stored) : stored;
    assert.deepEqual([data.length, crc32.buf(data)], [header.readUInt32LE(24), header.readInt32LE(16)]);
    return {
      name: header.toString('latin1', 46, nameEnd),
      isUtf8: (header.readUInt16LE(8) & 0x800) !== 0,
      madeBy: header.readUInt16LE(4),
      dosTime: header.readUInt32LE(12),
      extra: header.toString('hex', nameEnd, nameEnd + extraLength),
      isText: header.readUInt16LE(36),
      attributes: header.readUInt32LE(38),
      size: data.length,
      checksum: crc32.buf(data),
    };
  });
  return { comment: zip.toString('latin1', end + 22), members };
}
