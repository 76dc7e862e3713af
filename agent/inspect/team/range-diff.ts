// Says what a force push has really changed, by pairing the old and new commits with `git range-diff`.
import { decodeText } from '../../../shared/bytes.ts';
import { hasReason } from '../../../shared/errors.ts';
import type { ObjectId } from '../../../shared/git/object.ts';
import type { RangeDiff, RangeDiffEntry } from '../../client/team-api.ts';
import { ScratchRepository, type ScratchSource } from '../../git/scratch.ts';
import type { ObtainBlobs } from '../../prefetch/missing-blobs.ts';
import { blobsOf } from './change-set.ts';
import { brief, type Commit, type CommitStore } from './commit-store.ts';

/** Git compares each old commit with each new one. */
const MAX_COMMITS = 250;
const MAX_TEXT = 4 * 1024 * 1024;
const PAIR_LINE = /^ *\d+: +(\w+) ([=!]) +\d+: +(\w+) /gm;

export interface Rewrite {
  oldId: ObjectId;
  newId: ObjectId;
  /** The default branches, whose commits a rebased topic has not added. */
  trunks: ObjectId[];
}

type Source = ScratchSource & { obtain: ObtainBlobs };

function side(commit: Commit | undefined): RangeDiffEntry['before'] {
  return commit && { ...brief(commit), parent: commit.parents.at(0) };
}

export async function rangeDiff(
  { oldId, newId, trunks }: Rewrite,
  store: CommitStore,
  source: Source,
  signal: AbortSignal,
): Promise<RangeDiff> {
  const list = async (tip: ObjectId, excluded: ObjectId[]): Promise<Commit[]> => {
    const revisions = [tip, ...excluded.map((id) => `^${id}`)];
    return (
      await store.list(['--topo-order', `--max-count=${MAX_COMMITS + 1}`], revisions, signal)
    ).reverse();
  };
  const [before, after] = await Promise.all([
    list(oldId, [newId, ...trunks]),
    list(newId, [oldId, ...trunks]),
  ]);
  const tooLarge = Math.max(before.length, after.length) > MAX_COMMITS;
  const [[old], [renewed]] = await Promise.all([
    store.own([oldId], [newId, ...trunks], signal),
    store.own([newId], [oldId, ...trunks], signal),
  ]);
  const canPair = !tooLarge && [old, renewed].every(({ count, bases }) => count > 0 && bases.length > 0);
  const ranges = [old, renewed].map(({ tip, bases }) => `${bases[0]}..${tip}`);
  const pairing = canPair ? await tryToPair(ranges, before, after, store, source, signal) : undefined;
  const { text = '', pairs = new Map<Commit, Pair>() } = pairing ?? {};
  const notDownloaded = canPair && !pairing;

  const kept = new Set([...pairs.values()].map(({ earlier }) => earlier));
  const entries: RangeDiffEntry[] = [
    ...after.map((commit): RangeDiffEntry => {
      const { earlier, change = 'added' } = pairs.get(commit) ?? {};
      return { change, before: side(earlier), after: side(commit) };
    }),
    ...before
      .filter((commit) => !kept.has(commit))
      .map((commit) => ({ change: 'dropped' as const, before: side(commit) })),
  ];
  const onlyRebased = entries.length > 0 && entries.every(({ change }) => change === 'same');
  return {
    onlyRebased,
    entries,
    text,
    ...(tooLarge && { tooLarge }),
    ...(notDownloaded && { notDownloaded }),
  };
}

interface Pair {
  earlier: Commit;
  change: 'same' | 'changed';
}

interface Pairing {
  text: string;
  pairs: Map<Commit, Pair>;
}

/** Returns undefined if a partial clone cannot get the commits' files. */
async function tryToPair(
  ranges: string[],
  before: Commit[],
  after: Commit[],
  store: CommitStore,
  source: Source,
  signal: AbortSignal,
): Promise<Pairing | undefined> {
  try {
    if (source.config.partial) {
      const changes = await store.changesOf([...before, ...after], signal);
      await source.obtain([changes.flatMap(({ files }) => [...files.values()].flatMap(blobsOf))], signal);
    }
    return await ScratchRepository.use(source, (scratch) =>
      pairCommits(scratch, ranges, before, after, signal),
    );
  } catch (error) {
    if (!source.config.partial || !hasReason(error, 'git-failed')) throw error;
    return undefined;
  }
}

/** Finds for each commit of `after` its earlier version, if it has one. */
async function pairCommits(
  scratch: ScratchRepository,
  ranges: string[],
  before: Commit[],
  after: Commit[],
  signal: AbortSignal,
): Promise<Pairing> {
  const output = await scratch.git(['range-diff', '--no-color', ...ranges], { signal });
  const pairs = new Map<Commit, Pair>();
  const unpaired = new Set(before);
  async function pair(
    earlier: Commit | undefined,
    later: Commit | undefined,
    isEqual: boolean,
  ): Promise<void> {
    if (!earlier || !later) return;
    unpaired.delete(earlier);
    const isSame =
      isEqual || (await essence(scratch, earlier, signal)) === (await essence(scratch, later, signal));
    pairs.set(later, { earlier, change: isSame ? 'same' : 'changed' });
  }
  const find = (commits: Commit[], prefix: string): Commit | undefined =>
    commits.find(({ id }) => id.startsWith(prefix));
  for (const [, oldId, sign, newId] of output.matchAll(PAIR_LINE))
    await pair(find(before, oldId), find(after, newId), sign === '=');
  // Git does not pair a small commit that was mostly rewritten.
  for (const later of after.filter((commit) => !pairs.has(commit) && commit.parents.length < 2))
    await pair(
      [...unpaired].find(({ subject, parents }) => subject === later.subject && parents.length < 2),
      later,
      false,
    );
  return { text: decodeText(output.slice(0, MAX_TEXT)), pairs };
}

/** A commit's author, message and changed lines. Unlike git's comparison, it leaves out the lines around them. */
async function essence(scratch: ScratchRepository, { id }: Commit, signal: AbortSignal): Promise<string> {
  const args = [
    'diff-tree',
    '--root',
    '--always',
    '--patch',
    '--binary',
    '--unified=0',
    '--format=%an%n%ae%n%B',
    id,
  ];
  return (await scratch.git(args, { signal })).replace(/^(@@ |index ).*/gm, '$1');
}
