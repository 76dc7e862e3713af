// Writes the pax format with the same bytes as `git archive`. Tar libraries choose other names, owners and padding.
import { fromByteString, toByteString, type ByteString } from '../../../shared/bytes.ts';
import { loadContent, PIECE_BYTES } from '../content.ts';
import { MODES } from '../trees.ts';
import { Batch, type ArchiveHeader, type Member } from './member.ts';

const BLOCK_BYTES = 512;
/** An archive is padded to a multiple of this. */
const RECORD_BYTES = 20 * BLOCK_BYTES;
const ZEROS = Buffer.alloc(RECORD_BYTES + 2 * BLOCK_BYTES);
const NAME_BYTES = 100;
const PREFIX_BYTES = 155;
/** The fields for a size and a time have eleven octal digits. */
const MAX_NUMBER = 8 ** 11 - 1;

/** Where each field of a header starts. */
// prettier-ignore
const AT = {
  name: 0, mode: 100, uid: 108, gid: 116, size: 124, time: 136, checksum: 148, type: 156, link: 157, magic: 257,
  user: 265, group: 297, major: 329, minor: 337, prefix: 345,
};
const TYPES = { file: '0', symlink: '2', folder: '5', extended: 'x', global: 'g' };

interface Header {
  name: ByteString;
  type: string;
  mode: number;
  size: number;
  prefix?: ByteString;
  link?: ByteString;
}

export async function* writeTar(
  members: AsyncIterable<Member>,
  { commit, time }: ArchiveHeader,
): AsyncGenerator<Buffer> {
  const batch = new Batch();
  const template = headerTemplate(Math.min(time, MAX_NUMBER));
  const pad = (): void => batch.add(ZEROS.subarray(0, padding(batch.offset, BLOCK_BYTES)));
  function addRecords(name: ByteString, type: string, records: ByteString): void {
    if (!records) return;
    batch.add(
      encodeHeader(template, { name, type, mode: 0o666, size: records.length }),
      fromByteString(records),
    );
    pad();
  }

  const late = time > MAX_NUMBER ? paxRecord('mtime', String(time)) : '';
  addRecords('pax_global_header', TYPES.global, (commit ? paxRecord('comment', commit) : '') + late);
  for await (const member of members) {
    const { id, mode, content } = member;
    const link = mode === MODES.symlink ? toByteString(await loadContent(content!)) : undefined;
    const { header, records } = describeMember(member, link);
    addRecords(`${id}.paxheader`, TYPES.extended, records);
    batch.add(encodeHeader(template, header));
    if (content?.data && link === undefined && content.size <= PIECE_BYTES) {
      batch.add(content.data);
    } else if (content && link === undefined) {
      for await (const piece of content.pieces()) {
        batch.add(piece);
        if (batch.isFull) yield batch.take();
      }
    }
    pad();
    if (batch.isFull) yield batch.take();
  }
  const endBytes = 2 * BLOCK_BYTES;
  batch.add(ZEROS.subarray(0, endBytes + padding(batch.offset + endBytes, RECORD_BYTES)));
  yield batch.take();
}

/** What does not fit the header goes into the records of an extended header. Modes have git's umask of 002. */
function describeMember(
  { path, id, mode, content }: Member,
  link: ByteString | undefined,
): { header: Header; records: ByteString } {
  const header: Header = { name: path, type: TYPES.folder, mode: 0o775, size: 0 };
  let records = '';
  if (path.length > NAME_BYTES) {
    const slash = path.lastIndexOf('/', Math.min(path.length - 2, PREFIX_BYTES - 1));
    const fits = slash > 0 && path.length - slash - 1 <= NAME_BYTES;
    header.name = fits ? path.slice(slash + 1) : `${id}.data`;
    if (fits) header.prefix = path.slice(0, slash);
    else records += paxRecord('path', path);
  }
  if (link !== undefined) {
    header.type = TYPES.symlink;
    header.mode = 0o777;
    header.link = link.length > NAME_BYTES ? `see ${id}.paxheader` : link;
    if (link.length > NAME_BYTES) records += paxRecord('linkpath', link);
  } else if (content) {
    header.type = TYPES.file;
    header.mode = mode === MODES.executable ? 0o775 : 0o664;
    if (content.size > MAX_NUMBER) records += paxRecord('size', String(content.size));
    else header.size = content.size;
  }
  return { header, records };
}

/** A record starts with its own length, which counts those digits too. */
function paxRecord(key: string, value: ByteString): ByteString {
  const rest = ` ${key}=${value}\n`;
  const estimate = rest.length + String(rest.length).length;
  return `${rest.length + String(estimate).length}${rest}`;
}

/** The fields that all headers share. The checksum counts its own field as spaces. */
function headerTemplate(time: number): Buffer {
  const block = Buffer.alloc(BLOCK_BYTES);
  for (const at of [AT.uid, AT.gid, AT.major, AT.minor]) block.write(octal(0, 7), at);
  for (const at of [AT.user, AT.group]) block.write('root', at);
  block.write(octal(time, 11), AT.time);
  block.write('ustar\x0000', AT.magic);
  block.write(' '.repeat(8), AT.checksum);
  return block;
}

function encodeHeader(template: Buffer, { name, type, mode, size, prefix, link }: Header): Buffer {
  const block = Buffer.from(template);
  block.write(name, AT.name, 'latin1');
  block.write(octal(mode, 7), AT.mode, 'latin1');
  block.write(octal(size, 11), AT.size, 'latin1');
  block.write(type, AT.type, 'latin1');
  if (link) block.write(link, AT.link, 'latin1');
  if (prefix) block.write(prefix, AT.prefix, 'latin1');
  let checksum = 0;
  for (let at = 0; at < BLOCK_BYTES; at++) checksum += block[at];
  block.write(`${octal(checksum, 7)}\0`, AT.checksum, 'latin1');
  return block;
}

function octal(value: number, digits: number): string {
  return value.toString(8).padStart(digits, '0');
}

function padding(length: number, unit: number): number {
  return (unit - (length % unit)) % unit;
}
