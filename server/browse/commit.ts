// The fields of a commit that people read: its author, committer and message.
import { encodeText, toByteString, type ByteString } from '../../shared/bytes.ts';
import type { ObjectId } from '../../shared/git/object.ts';
import type { Position } from '../../shared/graph/object-graph.ts';
import type { Read } from './read.ts';

/** The first second of the year 10000, less the largest offset of a zone. */
const MAX_DATE = 253_402_300_800 - 86_400;

export interface Person {
  name: ByteString;
  email: ByteString;
  /** Unix seconds, and the zone as git writes it, such as `-0700`. Old histories have commits without them. */
  when?: { time: number; zone: string };
}

export interface CommitDetails {
  id: ObjectId;
  tree: ObjectId;
  parents: ObjectId[];
  author: Person;
  committer: Person;
  /** The value of the `encoding` header. The other fields have been converted from it to UTF-8. */
  encoding?: ByteString;
  message: ByteString;
}

export async function readCommit(read: Read, commit: Position): Promise<CommitDetails> {
  const { objects } = read;
  const { data } = await objects.reader.read(commit);
  const stored = toByteString(data);
  const encoding = headerField(stored, 'encoding');
  const text = encoding ? toUtf8(data, encoding) : stored;
  const blank = text.indexOf('\n\n');
  return {
    id: objects.id(commit),
    tree: objects.id(objects.rootTree(commit)),
    parents: objects.parents(commit).map((parent) => objects.id(parent)),
    author: parsePerson(headerField(text, 'author')),
    committer: parsePerson(headerField(text, 'committer')),
    encoding,
    message: blank < 0 ? '' : text.slice(blank + 2),
  };
}

/** The first line with this name in the header of a commit or a tag. */
export function headerField(object: ByteString, name: string): ByteString | undefined {
  const [header] = object.split('\n\n', 1);
  const start = header.indexOf(`\n${name} `);
  return start < 0 ? undefined : header.slice(start + name.length + 2).split('\n', 1)[0];
}

export function parsePerson(line: ByteString = ''): Person {
  const open = line.indexOf('<');
  const close = line.indexOf('>', open);
  if (open < 0 || close < 0) return { name: '', email: '' };
  const when = /^[ \t]*(\d+)[ \t]*([+-]\d+)/.exec(line.slice(line.lastIndexOf('>') + 1));
  return {
    name: trimEnd(line.slice(0, open)),
    email: line.slice(open + 1, close),
    when: when && Number(when[1]) < MAX_DATE ? { time: Number(when[1]), zone: when[2] } : undefined,
  };
}

/** The string's own `trimEnd` would take the byte A0, with which some UTF-8 characters end, for a space. */
export function trimEnd(text: ByteString): ByteString {
  let end = text.length;
  while (end > 0 && ' \t\r\n'.includes(text[end - 1])) end--;
  return text.slice(0, end);
}

/** The clock's reading at that place, as a date in UTC, and the zone's offset as `+HH:MM`. An impossible zone is UTC. */
export function localTime({ time, zone }: NonNullable<Person['when']>): { clock: Date; offset: string } {
  const [hours, minutes] = [Math.trunc(Number(zone) / 100), Number(zone) % 100];
  if (Math.abs(hours) > 23 || Math.abs(minutes) > 59) return localTime({ time, zone: '+0000' });
  const [hh, mm] = [hours, minutes].map((part) => String(Math.abs(part)).padStart(2, '0'));
  return {
    clock: new Date(1000 * (time + 3600 * hours + 60 * minutes)),
    offset: `${Number(zone) < 0 ? '-' : '+'}${hh}:${mm}`,
  };
}

/** The date in the form of RFC 3339, in the person's own zone. */
export function isoDate(when: NonNullable<Person['when']>): string {
  const { clock, offset } = localTime(when);
  return clock.toISOString().slice(0, 19) + (offset === '+00:00' ? 'Z' : offset);
}

/** Like git, it leaves the bytes as they are if it cannot convert them. */
function toUtf8(data: Buffer, encoding: string): ByteString {
  // TextDecoder would read this one as Windows-1252.
  if (/^(iso-?8859-1|latin-?1)$/i.test(encoding)) return encodeText(data.toString('latin1'));
  try {
    const text = new TextDecoder(encoding, { fatal: true }).decode(data);
    return text.startsWith('tree ') ? encodeText(text) : toByteString(data);
  } catch {
    return toByteString(data);
  }
}
