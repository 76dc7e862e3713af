import { createHash } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { decodeText, type ByteString } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import type { ObjectId } from '../../../shared/git/object.ts';
import type { Result } from '../../client/api.ts';
import type { BranchForecast, ConflictVersions, Forecast } from '../../client/team-api.ts';
import { mergeAll, type Merge } from '../../git/merge-tree.ts';
import { ObjectReader } from '../../git/objects.ts';
import { ScratchRepository } from '../../git/scratch.ts';
import type { Worktree } from '../../git/worktree.ts';
import type { ObtainBlobs } from '../../prefetch/missing-blobs.ts';
import { readBlob } from '../commits.ts';
import { ChangeSet } from '../team/change-set.ts';
import type { Comparison, Team, UnmergedBranch } from '../team/team.ts';
import { describeConflicts, withoutSideName, type Sides, type Tools } from './attribution.ts';
import { MovedFiles, relevantFiles } from './candidates.ts';
import { keepOurs } from './conflict-lines.ts';
import { LastChanges } from './last-change.ts';
import { mergeInPartialClone } from './partial-merges.ts';
import { scanWorktree, type Scan } from './uncommitted.ts';
import { commitWork } from './work-commit.ts';

/** The user's changes that are not on disk, and the files that may have changed since the last scan. */
export interface Edits {
  unsaved: ReadonlyMap<ByteString, Buffer>;
  /** Without it, the work tree is scanned again. */
  saved?: ByteString[];
}

type Outcome = Pick<BranchForecast, 'conflicts' | 'problem'>;
type Session = Tools & { work: ObjectId; skipped: string[] };

/** The branches that count. A branch with the tip of an earlier one, as on a second remote, would say nothing new. */
function teammatesBranches({ branches }: Comparison): UnmergedBranch[] {
  const tips = new Set<ObjectId>();
  return branches.filter(
    ({ commits: { tip, bases }, isOwn }) => !isOwn && bases.length > 0 && !tips.has(tip) && tips.add(tip),
  );
}

/**
 * Tells which of the remotes' branches would conflict with the work in one repository's worktrees. Each call commits
 * that work in a scratch repository, and has git merge it with the branches that change the same files. A result is
 * kept by all that it depends on, so an edit or a push repeats only the merges that it concerns.
 */
export class Forecaster {
  private readonly lastChanges: LastChanges;
  private readonly movedFiles = new MovedFiles();
  private readonly scans = new Map<string, Scan>();
  private readonly outcomes = new LRUCache<string, Outcome>({
    maxSize: 20_000,
    sizeCalculation: ({ conflicts }) =>
      1 + conflicts.reduce((sum, { regions }) => sum + 1 + regions.length, 0),
  });

  constructor(
    private readonly team: Team,
    private readonly home: string,
  ) {
    this.lastChanges = new LastChanges(team.store);
  }

  async scan(worktree: Worktree, signal: AbortSignal): Promise<Scan> {
    const scan = worktree.root
      ? await scanWorktree(worktree, signal)
      : { head: '', files: new Map(), filters: [] };
    this.scans.set(worktree.gitDir, scan);
    return scan;
  }

  /** In a partial clone, `obtain` is asked for the blobs that a merge lacks. */
  async forecast(
    worktree: Worktree,
    edits: Edits,
    obtain: ObtainBlobs,
    signal: AbortSignal,
  ): Promise<Forecast> {
    const comparison = await this.team.compare(worktree, signal);
    const { branch, head } = comparison;
    const suspended = worktree.operation;
    const branches = suspended || !head.id ? [] : teammatesBranches(comparison);
    if (branches.length === 0) return { branch, suspended, compared: 0, branches: [], skipped: [] };
    return this.withWork(worktree, comparison, edits, signal, async (session) => {
      const all = await this.readSides(branches, comparison, session);
      const outcomes = await this.merge(all, comparison, session, obtain);
      const results = all.flatMap((sides): BranchForecast[] => {
        const { conflicts, problem } = outcomes.get(sides) ?? { conflicts: [] };
        const conflicting = new Set(conflicts.flatMap(({ file, theirFile }) => [file, theirFile]));
        const overlaps = sharedFiles(sides).filter((file) => !conflicting.has(file));
        return conflicts.length + overlaps.length > 0
          ? [{ ...sides.branch.summary, conflicts, overlaps, problem }]
          : [];
      });
      return { branch, compared: branches.length, branches: results, skipped: session.skipped };
    });
  }

  async versions(
    worktree: Worktree,
    edits: Edits,
    { name, unmerged }: { name: string; unmerged: string },
    signal: AbortSignal,
  ): Promise<ConflictVersions> {
    const comparison = await this.team.compare(worktree, signal);
    const branch = comparison.branches.find(({ summary }) => summary.name === name);
    const gone = new DhtError('ref-not-found', `${unmerged} no longer conflicts with ${name}`, { ref: name });
    if (!branch || !comparison.head.id) throw gone;
    return this.withWork(worktree, comparison, edits, signal, async ({ scratch, objects, work }) => {
      const [merge] = await mergeAll(scratch, [[work, branch.commits.tip]], signal);
      if (merge instanceof DhtError) throw merge;
      const entry = merge.unmerged.find(({ path }) => decodeText(withoutSideName(path)) === unmerged);
      if (!entry) throw gone;
      const versions: ConflictVersions = {};
      for (const side of ['base', 'ours', 'theirs'] as const) {
        const id = entry[side];
        // The sides of a submodule are commits of another repository.
        const { base64 } = !id
          ? {}
          : entry.kind.startsWith('submodule')
            ? { base64: btoa(`Subproject commit ${id}\n`) }
            : await readBlob(scratch, id, signal);
        if (base64 !== undefined) versions[side] = { base64 };
      }
      const merged =
        versions.ours &&
        versions.theirs &&
        !entry.path.includes('\n') &&
        (await objects.read(`${merge.tree}:${entry.path}`));
      if (merged) versions.merged = { base64: keepOurs(merged.data).toString('base64') };
      return versions;
    });
  }

  async fileActivity(
    worktree: Worktree,
    path: ByteString,
    signal: AbortSignal,
  ): Promise<Result<'fileActivity'>> {
    const all = teammatesBranches(await this.team.compare(worktree, signal));
    const changes = await this.team.store.changes(
      all.map(({ commits }) => commits),
      signal,
    );
    const branches: Result<'fileActivity'>['branches'] = [];
    const changing = all.filter((_, at) => changes[at].files.has(path));
    await this.lastChanges.prepare(changing, signal);
    for (const branch of changing)
      branches.push({ ...branch.summary, commit: await this.lastChanges.ofFile(branch, path, signal) });
    return { branches };
  }

  /** Runs `use` with a scratch repository that holds the user's work as a commit. */
  private async withWork<T>(
    worktree: Worktree,
    { config, head }: Comparison,
    { unsaved, saved }: Edits,
    signal: AbortSignal,
    use: (session: Session) => Promise<T>,
  ): Promise<T> {
    const { repository, root } = worktree;
    const known = saved && this.scans.get(worktree.gitDir);
    const { files: dirty, filters } =
      known && known.head === head.id ? known : await this.scan(worktree, signal);
    return ScratchRepository.use({ home: this.home, repository, config, root }, async (scratch) => {
      const objects = new ObjectReader(scratch, signal);
      const tools = { scratch, objects, lastChanges: this.lastChanges, signal };
      try {
        const { id, skipped } = root
          ? await commitWork({ root, head: head.id!, dirty, filters, saved: saved ?? [], unsaved }, tools)
          : { id: head.id!, skipped: [] };
        return await use({ ...tools, work: id, skipped });
      } finally {
        await objects.close();
      }
    });
  }

  /** The upstream is compared with all that the user's branch has beyond it, and any other branch with the user's work. */
  private async readSides(
    branches: UnmergedBranch[],
    { workBases }: Comparison,
    session: Session,
  ): Promise<Sides[]> {
    const { scratch, work, signal } = session;
    const basesOf = ({ summary }: UnmergedBranch): ObjectId[] =>
      summary.role === 'upstream' ? summary.bases : workBases;
    const bases = [...new Set(branches.flatMap(basesOf))];
    const [ours, theirs] = await Promise.all([
      ChangeSet.read(
        scratch,
        bases.map((base) => [work, base]),
        signal,
      ),
      this.team.store.changes(
        branches.map(({ commits }) => commits),
        signal,
      ),
    ]);
    const since = (ids: ObjectId[]): ChangeSet => ChangeSet.union(ids.map((id) => ours[bases.indexOf(id)]));
    const ownWork = branches.some((branch) => basesOf(branch) === workBases) ? since(workBases) : undefined;
    return branches.map((branch, at) => ({
      branch,
      ours: basesOf(branch) === workBases ? ownWork! : since(basesOf(branch)),
      theirs: theirs[at],
      isDirect: basesOf(branch).toSorted().join() === branch.commits.bases.toSorted().join(),
    }));
  }

  private async merge(
    all: Sides[],
    { config, head, workBases }: Comparison,
    session: Session,
    obtain: ObtainBlobs,
  ): Promise<Map<Sides, Outcome>> {
    const { scratch, work, signal } = session;
    const changing = all.filter(({ ours }) => ours.files.size > 0);
    const moved = await this.movedFiles.find(changing, workBases[0], scratch, signal);
    const outcomes = new Map<Sides, Outcome>();
    const due: { sides: Sides; key: string }[] = [];
    for (const sides of changing) {
      const { branch, ours } = sides;
      const files = relevantFiles(sides, moved.has(sides));
      if (files.length === 0) continue;
      const attributes = [...ours.files.keys()].filter((path) => path.endsWith('.gitattributes'));
      const state = [...files, ...attributes].map((path) => [path, ours.files.get(path)]);
      const inputs = [
        head.id,
        workBases,
        branch.summary.role,
        branch.commits.tip,
        branch.commits.bases,
        state,
      ];
      const key = createHash('sha256').update(JSON.stringify(inputs)).digest('base64');
      const known = this.outcomes.get(key);
      if (known) outcomes.set(sides, known);
      else due.push({ sides, key });
    }
    const branches = due.map(({ sides }) => sides.branch);
    const merges = config.partial
      ? await mergeInPartialClone(
          due.map(({ sides }) => sides),
          { ...session, store: this.team.store, head: head.id!, obtain },
        )
      : await mergeAll(
          scratch,
          branches.map(({ commits }) => [work, commits.tip]),
          signal,
        );
    await this.lastChanges.prepare(branches, signal);
    await Promise.all(
      due.map(async ({ sides, key }, at) => {
        const outcome = await describe(merges[at], sides, session);
        outcomes.set(sides, outcome);
        // A partial clone may get the missing contents at any time.
        if (!outcome.problem) this.outcomes.set(key, outcome);
      }),
    );
    return outcomes;
  }
}

async function describe(merge: Merge | DhtError, sides: Sides, tools: Tools): Promise<Outcome> {
  return merge instanceof DhtError
    ? { conflicts: [], problem: merge.message }
    : { conflicts: await describeConflicts(merge, sides, tools) };
}

function sharedFiles({ ours, theirs }: Sides): string[] {
  return [...ours.files.keys()].filter((path) => theirs.files.has(path)).map(decodeText);
}
