// Reads `.gitattributes` files, and finds the attributes of a path. See gitattributes(5).
import { toByteString, type ByteString } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import { unquote } from '../../../shared/git/quoting.ts';
import type { Position } from '../../../shared/graph/object-graph.ts';
import { MIB } from '../../limits.ts';
import type { Read } from '../read.ts';
import { compileGlob, type Matcher } from './glob.ts';

const MAX_FILE_BYTES = 4 * MIB;
/** Git ignores a line of this length. */
const OVERLONG_LINE_BYTES = 2048;
/** Roughly what a rule takes in memory, for each byte of its line. */
const MEMORY_PER_BYTE = 16;
/** To match rules against this many bytes of path counts like one more entry, so that very many rules reach the limit too. */
const WORK_PER_VISIT = 8192;
const NAME = /^[\w.][\w.-]*$/;

/** An attribute is set, unset or has a value. `undefined` makes it unspecified again. */
type State = [name: string, value: boolean | ByteString | undefined];

export type Attributes = ReadonlyMap<State[0], State[1]>;

interface Rule {
  matches: Matcher;
  /** The pattern is for the last name of a path, at any depth. */
  isForName: boolean;
  isForFolders: boolean;
  states: State[];
}

/** The rules of one folder's `.gitattributes`, and through `outer` those of the folders above it. */
export interface AttributeFile {
  /** The folder's path with its slash, or nothing for the root. */
  folder: ByteString;
  /** The last line comes first, because it wins. */
  rules: Rule[];
  macros: ReadonlyMap<string, State[]>;
  outer: AttributeFile | undefined;
  heldBytes: number;
}

const NONE: Attributes = new Map();
const BUILT_IN_MACROS = new Map([['binary', ['-diff', '-merge', '-text'].map(parseState)]]);

/** The caller releases the file's `heldBytes` when it leaves the folder. */
export async function readAttributeFile(
  read: Read,
  blob: Position,
  folder: ByteString,
  outer: AttributeFile | undefined,
): Promise<AttributeFile> {
  const { reader } = read.objects;
  const size = await reader.size(blob);
  if (size > MAX_FILE_BYTES) {
    const data = { size, limit: MAX_FILE_BYTES, advice: 'run "git archive" in a clone' };
    throw new DhtError('too-large', `a .gitattributes file has more than ${MAX_FILE_BYTES / MIB} MiB`, data);
  }
  const heldBytes = MEMORY_PER_BYTE * size;
  read.hold(heldBytes);
  if (read.due) await read.pause();
  const [text] = toByteString((await reader.read(blob)).data).split('\0', 1);
  const rules: Rule[] = [];
  // Only the root's file may define macros.
  const macros = new Map(BUILT_IN_MACROS);
  for (const line of text.split('\n')) {
    if (read.due) await read.pause();
    const parsed = parseLine(line);
    if (!parsed) continue;
    const macro = /^\[attr\](.+)$/s.exec(parsed.pattern)?.[1];
    if (macro === undefined) rules.push(toRule(parsed.pattern, parsed.states));
    else if (folder === '') macros.set(macro, parsed.states);
  }
  return { folder, rules: rules.reverse(), macros: outer?.macros ?? macros, outer, heldBytes };
}

/** Returns nothing for a comment, and for a line that git ignores with a warning. */
function parseLine(line: ByteString): { pattern: ByteString; states: State[] } | undefined {
  if (line.length >= OVERLONG_LINE_BYTES) return undefined;
  const parts = /^[ \t\r]*(?:("(?:[^"\\]|\\[abfnrtv"\\]|\\[0-3][0-7]{2})*")|([^ \t\r#][^ \t\r]*))(.*)$/s.exec(
    line,
  );
  if (!parts) return undefined;
  const pattern = parts[1] ? unquote(parts[1]) : parts[2];
  const states = parts[3]
    .split(/[ \t\r]+/)
    .filter(Boolean)
    .map(parseState);
  return pattern.startsWith('!') || states.some(([name]) => !NAME.test(name))
    ? undefined
    : { pattern, states };
}

function parseState(word: ByteString): State {
  const [name] = word.split('=', 1);
  if (name.startsWith('-')) return [name.slice(1), false];
  if (name.startsWith('!')) return [name.slice(1), undefined];
  return [name, name === word || word.slice(name.length + 1)];
}

function toRule(pattern: ByteString, states: State[]): Rule {
  const isForFolders = pattern.endsWith('/');
  const path = isForFolders ? pattern.slice(0, -1) : pattern;
  const matches = compileGlob(path.replace(/^\//, ''), { byFolder: true });
  return { matches, isForName: !path.includes('/'), isForFolders, states };
}

/** `innermost` is the file of the path's own folder, or else the nearest above it. */
export async function attributesOf(
  read: Read,
  innermost: AttributeFile | undefined,
  path: ByteString,
  isFolder: boolean,
): Promise<Attributes> {
  if (!innermost) return NONE;
  const name = path.slice(path.lastIndexOf('/') + 1);
  const attributes = new Map<State[0], State[1]>();
  let work = 0;
  for (let file: AttributeFile | undefined = innermost; file; file = file.outer) {
    const relative = path.slice(file.folder.length);
    for (const { matches, isForName, isForFolders, states } of file.rules) {
      work += path.length;
      if (work > WORK_PER_VISIT) {
        work = 0;
        read.visit('');
        if (read.due) await read.pause();
      }
      if ((isForFolders && !isFolder) || !matches(isForName ? name : relative)) continue;
      const pending = [...states];
      for (let state = pending.pop(); state; state = pending.pop()) {
        work++;
        if (attributes.has(state[0])) continue;
        attributes.set(...state);
        if (state[1] === true) pending.push(...(file.macros.get(state[0]) ?? []));
      }
    }
  }
  return attributes;
}
