import { shown, type ByteString } from '../bytes.ts';
import { DhtError } from '../errors.ts';
import { parseObjectId, type HashAlgorithm, type ObjectId } from '../git/object.ts';

const FLAGS = [
  'done',
  'thin-pack',
  'no-progress',
  'include-tag',
  'ofs-delta',
  'deepen-relative',
  'wait-for-done',
  'sideband-all',
];

/** What a Git client asks of `git-upload-pack`. Numbers are 0 where they were not given. */
export interface FetchArguments {
  wants: ObjectId[];
  haves: ObjectId[];
  shallows: ObjectId[];
  depth: number;
  deepenSince: number;
  deepenNot: ByteString[];
  filter: string;
  /** Arguments without a value, such as `done`, and the capabilities that follow a want in protocol 0. */
  flags: Set<string>;
}

/** Reads the lines of a fetch request, in protocol version 0 or 2. */
export function parseFetchArguments(lines: readonly ByteString[], hash: HashAlgorithm): FetchArguments {
  const parsed: FetchArguments = {
    wants: [],
    haves: [],
    shallows: [],
    depth: 0,
    deepenSince: 0,
    deepenNot: [],
    filter: '',
    flags: new Set(),
  };
  for (const line of lines) {
    const [name, value = '', ...capabilities] = line.split(' ');
    if (name === 'want') {
      parsed.wants.push(parseObjectId(value, hash));
      for (const capability of capabilities) parsed.flags.add(capability);
    } else if (name === 'have') parsed.haves.push(parseObjectId(value, hash));
    else if (name === 'shallow') parsed.shallows.push(parseObjectId(value, hash));
    else if (name === 'deepen' && /^[1-9]\d{0,9}$/.test(value)) parsed.depth = Number(value);
    else if (name === 'deepen-since' && /^\d{1,15}$/.test(value)) parsed.deepenSince = Number(value);
    else if (name === 'deepen-not') parsed.deepenNot.push(value);
    else if (name === 'filter') parsed.filter = line.slice(name.length + 1);
    else if (FLAGS.includes(line)) parsed.flags.add(line);
    else
      throw new DhtError('malformed-request', `"${shown(line.slice(0, 100))}" is not an argument of a fetch`);
  }
  return parsed;
}
