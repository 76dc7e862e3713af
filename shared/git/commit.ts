import { DhtError } from '../errors.ts';
import { isObjectId, typeNamed, type HashAlgorithm, type ObjectId, type ObjectType } from './object.ts';

/** Later dates are read as this one, which leaves generation numbers room to grow. */
const MAX_TIME = 2 ** 40;

/** Git does not parse a shorter tag. */
const MIN_TAG_BYTES_BESIDE_ID = 24;

export interface Commit {
  tree: ObjectId;
  parents: ObjectId[];
  /** The committer's date, or 0 if it is unreadable. */
  time: number;
}

interface Tag {
  object: ObjectId;
  type: ObjectType;
}

/** Refuses a malformed tree or parent. Malformed authors and dates pass, because old histories have them. */
export function parseCommit(data: Buffer, hash: HashAlgorithm): Commit {
  const lines = headerLines(data);
  const tree = linkIn(lines[0], 'tree', hash);
  const parents: ObjectId[] = [];
  for (let i = 1; lines[i]?.startsWith('parent '); i++) parents.push(linkIn(lines[i], 'parent', hash));
  const linkBytes = lines.slice(0, parents.length + 1).join('\n').length + 1;
  if (data.length <= linkBytes) throw cutShort();
  const committer = lines.find((line) => line.startsWith('committer ')) ?? '';
  const time = Number.parseInt(committer.slice(committer.lastIndexOf('>') + 1), 10);
  return { tree, parents, time: time > 0 ? Math.min(time, MAX_TIME) : 0 };
}

export function parseTag(data: Buffer, hash: HashAlgorithm): Tag {
  const [objectLine, typeLine = '', nameLine = ''] = headerLines(data);
  const object = linkIn(objectLine, 'object', hash);
  const type = typeLine.startsWith('type ') ? typeNamed(typeLine.slice(5)) : undefined;
  if (!type) throw new DhtError('malformed-object', 'its "type" line is missing or malformed');
  if (!nameLine.startsWith('tag ')) throw new DhtError('malformed-object', 'its "tag" line is missing');
  const nameEnd = objectLine.length + typeLine.length + nameLine.length + 2;
  if (data.length <= nameEnd || data.length < object.length + MIN_TAG_BYTES_BESIDE_ID) throw cutShort();
  return { object, type };
}

/** Git's parsers stop at a NUL, so one in the header lets them disagree on what a commit or tag says. */
export function checkHeader(data: Buffer): void {
  const nul = data.indexOf(0);
  if (nul >= 0 && !data.subarray(0, nul).includes('\n\n'))
    throw new DhtError('malformed-object', 'its header has a NUL byte');
}

/** The first line of a commit's or tag's message, cut to a length fit for a list. */
export function subjectOf(data: Buffer): string {
  const blank = data.indexOf('\n\n');
  return blank < 0 ? '' : data.toString('utf8', blank + 2, blank + 258).split('\n', 1)[0];
}

function cutShort(): DhtError {
  return new DhtError('malformed-object', 'its header is cut short');
}

function headerLines(data: Buffer): string[] {
  const blank = data.indexOf('\n\n');
  return data.toString('latin1', 0, blank < 0 ? data.length : blank).split('\n');
}

function linkIn(line: string, field: string, hash: HashAlgorithm): ObjectId {
  const id = line.slice(field.length + 1).toLowerCase();
  if (line.startsWith(`${field} `) && isObjectId(id, hash)) return id;
  throw new DhtError('malformed-object', `its "${field}" line is missing or malformed`);
}
