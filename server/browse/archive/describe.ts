// Names a commit as `git describe` and `git log --decorate` do, and abbreviates ids.
import { toByteString, type ByteString } from '../../../shared/bytes.ts';
import type { ObjectId } from '../../../shared/git/object.ts';
import { TAGS } from '../../../shared/git/ref-name.ts';
import type { Position } from '../../../shared/graph/object-graph.ts';
import { resolveRef } from '../../repository/snapshot.ts';
import { headerField, parsePerson } from '../commit.ts';
import { DateQueue } from '../date-queue.ts';
import type { Read } from '../read.ts';
import { compileGlob } from './glob.ts';

const MAX_CANDIDATES = 10;
/** Roughly what an entry of a Map takes. */
const ENTRY_BYTES = 64;

export interface DescribeOptions {
  /** Lightweight tags count too. */
  tags: boolean;
  abbrev?: number;
  match: ByteString[];
  exclude: ByteString[];
}

interface Tag {
  name: ByteString;
  /** An annotated tag's own object. */
  object?: ObjectId;
}

interface Candidate {
  tag: Tag;
  /** The commits seen so far that the tag does not reach. */
  depth: number;
  /** The mark of the commits that it reaches. */
  bit: number;
}

/** The shortest start of `id` that no other object has. Like git's, it is longer in a larger repository. */
export function abbreviate({ objects }: Read, id: ObjectId, minimum?: number): string {
  let length = minimum ?? Math.max(7, Math.ceil(objects.size.toString(2).length / 2));
  while (length < id.length && objects.startingWith(id.slice(0, length)).length > 1) length++;
  return id.slice(0, length);
}

/** The refs that lead to the commit, such as `HEAD -> main, tag: v1`. */
export async function decorate(read: Read, commit: ObjectId): Promise<ByteString> {
  const refs = await read.snapshot.refs();
  const head = refs.get('HEAD')?.value;
  const current = head?.kind === 'symref' ? head.target : undefined;
  const short = (name: ByteString): ByteString => name.replace(/^refs\/(heads|tags|remotes)\//, '');
  const names: ByteString[] = [];
  for (const { name, value } of refs.scan('refs/')) {
    if (read.due) await read.pause();
    const resolved = resolveRef(refs, value);
    if ((resolved?.peeled ?? resolved?.id) !== commit || name === current) continue;
    names.push((name.startsWith(TAGS) || resolved?.peeled ? 'tag: ' : '') + short(name));
  }
  if (resolveRef(refs, head)?.id === commit) names.push(current ? `HEAD -> ${short(current)}` : 'HEAD');
  return names.reverse().join(', ');
}

/** Returns nothing if no tag can describe the commit. */
export async function describe(read: Read, commit: Position, options: DescribeOptions): Promise<ByteString> {
  const { objects } = read;
  const tags = await tagsByCommit(read, options);
  const exact = tags.get(commit);
  const best = exact ? { tag: exact, depth: 0 } : await nearestTag(read, commit, tags);
  if (!best) return '';
  const name = best.tag.object ? (await readTag(read, best.tag.object)).name : best.tag.name;
  if (name === best.tag.name && (exact || options.abbrev === 0)) return name;
  const digits = options.abbrev === 0 ? Infinity : options.abbrev && Math.max(4, options.abbrev);
  return `${name}-${best.depth}-g${abbreviate(read, objects.id(commit), digits)}`;
}

/** Of a commit's tags, an annotated one is preferred, and then the newest. */
async function tagsByCommit(read: Read, options: DescribeOptions): Promise<Map<Position, Tag>> {
  const [match, exclude] = [options.match, options.exclude].map((patterns) =>
    patterns.map((pattern) => compileGlob(pattern, { byFolder: false })),
  );
  const dateOf = async (id: ObjectId): Promise<number> => (await readTag(read, id)).time;
  const refs = await read.snapshot.refs();
  const tags = new Map<Position, Tag>();
  for (const { name: full, value } of refs.scan(TAGS)) {
    if (read.due) await read.pause();
    const name = full.slice(TAGS.length);
    if (value.kind !== 'id' || (!value.peeled && !options.tags)) continue;
    if (exclude.some((fits) => fits(name)) || (match.length > 0 && !match.some((fits) => fits(name))))
      continue;
    const commit = read.objects.require(value.peeled ?? value.id);
    const object = value.peeled && value.id;
    const rival = tags.get(commit);
    if (rival && (!object || (rival.object && (await dateOf(rival.object)) >= (await dateOf(object)))))
      continue;
    read.hold(2 * ENTRY_BYTES + name.length);
    tags.set(commit, { name, object });
  }
  return tags;
}

async function readTag({ objects }: Read, id: ObjectId): Promise<{ name: ByteString; time: number }> {
  const text = toByteString((await objects.reader.read(objects.require(id))).data);
  return {
    name: headerField(text, 'tag') ?? '',
    time: parsePerson(headerField(text, 'tagger')).when?.time ?? 0,
  };
}

/** Of the first tags that a walk by date meets, finds the one that leaves the fewest of the commit's ancestors out. */
async function nearestTag(
  read: Read,
  start: Position,
  tags: Map<Position, Tag>,
): Promise<Candidate | undefined> {
  const { objects } = read;
  const queue = new DateQueue(objects);
  const marks = new Map([[start, 0]]);
  const candidates: Candidate[] = [];
  const nearest = (): Candidate[] => {
    const least = Math.min(...candidates.map(({ depth }) => depth));
    return candidates.filter(({ depth }) => depth === least);
  };
  const reaches = ({ bit }: Candidate, commit: Position): boolean => (marks.get(commit)! & bit) !== 0;
  function queueParents(commit: Position): void {
    for (const parent of objects.parents(commit)) {
      if (!marks.has(parent)) queue.push(parent);
      marks.set(parent, (marks.get(parent) ?? 0) | marks.get(commit)!);
    }
    read.hold(ENTRY_BYTES);
  }

  queue.push(start);
  for (let seen = 0; queue.length > 0 && candidates.length < Math.min(MAX_CANDIDATES, tags.size); seen++) {
    const commit = queue.pop()!;
    const tag = tags.get(commit);
    if (tag) {
      const bit = 1 << candidates.length;
      candidates.push({ tag, depth: seen, bit });
      marks.set(commit, marks.get(commit)! | bit);
    }
    for (const candidate of candidates) if (!reaches(candidate, commit)) candidate.depth++;
    const isLastPath = queue.length === 0 && candidates.some((candidate) => candidate.tag.object);
    if (isLastPath && nearest().every((candidate) => reaches(candidate, commit))) break;
    queueParents(commit);
    if (read.due) await read.pause();
  }
  const best = nearest().at(0);
  while (best && queue.list().some((commit) => !reaches(best, commit))) {
    const commit = queue.pop()!;
    if (!reaches(best, commit)) best.depth++;
    queueParents(commit);
    if (read.due) await read.pause();
  }
  return best;
}
