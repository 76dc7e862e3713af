import { join } from 'node:path';
import { coalesce } from '../../shared/async/coalesce.ts';
import { abortable, LinkedController } from '../../shared/async/signals.ts';
import { DhtError } from '../../shared/errors.ts';
import { count, size } from '../../shared/format.ts';
import { LFS_LIMIT, PREFETCH_LFS, type RemoteStatus, type Warning } from '../client/api.ts';
import { GitConfig, stamp } from '../git/config.ts';
import { mergeBase, resolveNames } from '../git/objects.ts';
import { stampRefs } from '../git/ref-stamps.ts';
import { prefetchName } from '../git/refs.ts';
import type { Remote } from '../git/remotes.ts';
import { Repository } from '../git/repository.ts';
import { ScratchRepository } from '../git/scratch.ts';
import { needingTrees } from '../git/treeless.ts';
import { listCheckouts, Worktree, type Checkout } from '../git/worktree.ts';
import { stopsRetries } from '../remote/connection.ts';
import type { ObtainBlobs } from './missing-blobs.ts';
import type { Destination, PrefetchSettings } from './prefetch.ts';
import { LFS_FETCHES } from './slots.ts';
import { withWarnings } from './watcher.ts';
import { fetchFiles, lfsServers, listFiles, type LfsFile } from './git-lfs.ts';
import { findPullFiles, writeTree, type Pull, type TreeEntry } from './lfs-pull-files.ts';

const DEFAULT_LIMIT = 1024 ** 3;
const RETRY_MS = 300_000;
/** The files and folders whose times tell that a worktree may now need other files. */
const WATCHED = ['refs/heads', 'worktrees', 'config.worktree', 'info/sparse-checkout'];

interface Owner {
  /** The remotes whose last prefetch has succeeded. One has no `via` while its host stands in for its mirror. */
  sources(): Remote[];
  obtainBlobs: ObtainBlobs;
  log(line: string): void;
  onStatusChange(): void;
}

/** How the last attempt for one worktree has ended. */
interface Outcome {
  /** All that the outcome depends on. While that stays the same, there is no new attempt before `retryAt`. */
  inputs: string;
  retryAt: number;
  remote: string;
  ready: LfsFile[];
  warning?: Warning;
}

/**
 * Prefetches the LFS files that the next pull of each worktree needs, if the Git setting PREFETCH_LFS is on. It runs
 * beside the prefetches of Git objects, which never wait for it. It does nothing until `configure`, and has no timer:
 * `tick` must be called regularly until `close`.
 */
export class LfsPrefetcher {
  private settings: PrefetchSettings | undefined;
  /** By the worktree's path. */
  private outcomes = new Map<string, Outcome>();
  private stopping = new AbortController();
  /** Whether anything has changed since the last pass began. It is absent when a pass is due anyway. */
  private isStale: (() => boolean) | undefined;
  private latestPass: Promise<void> = Promise.resolve();
  /** The signals of the callers that wait for a pass, which then runs even while the repository is paused. */
  private readonly callers = new Set<AbortSignal>();

  constructor(
    private readonly destination: Destination,
    private readonly owner: Owner,
  ) {}

  /** Without settings, it stops. A change cancels the running download. */
  configure(settings: PrefetchSettings | undefined): void {
    this.settings = settings;
    this.cancel();
    if (!this.enabled) this.outcomes = new Map();
    for (const outcome of this.outcomes.values()) outcome.retryAt = 0;
  }

  /** Starts a pass if a branch, a worktree or the working remotes have changed, or a failure is due for another try. */
  tick(): void {
    if (this.isStale?.() !== false) this.refsMoved();
  }

  refsMoved(): void {
    if (!this.enabled || this.settings?.paused) return;
    this.isStale = () => false;
    this.latestPass = this.pass();
  }

  /** Tries again at once, also after a failure. With a `signal`, it does so even while paused, and waits for the result. */
  async retry(signal?: AbortSignal): Promise<void> {
    for (const outcome of this.outcomes.values()) outcome.retryAt = 0;
    if (!signal || !this.enabled) return this.refsMoved();
    this.callers.add(signal);
    try {
      await abortable((this.latestPass = this.pass()), signal);
    } finally {
      this.callers.delete(signal);
      if (this.settings?.paused && this.callers.size === 0) this.cancel();
    }
  }

  /** Adds what it knows of a remote to that remote's status. Several worktrees with one problem give one warning. */
  describe(status: RemoteStatus): RemoteStatus {
    const outcomes = [...this.outcomes.values()].filter(({ remote }) => remote === status.name);
    const ready = [
      ...new Map(outcomes.flatMap(({ ready }) => ready.map((file) => [file.oid, file]))).values(),
    ];
    const warnings = new Map(outcomes.flatMap(({ warning }) => (warning ? [[warning.kind, warning]] : [])));
    const lfs = ready.length > 0 && { lfs: { files: ready.length, bytes: totalBytes(ready) } };
    return withWarnings({ ...status, ...lfs }, [...warnings.values()]);
  }

  /** Resolves when its processes have ended. */
  async close(): Promise<void> {
    this.configure(undefined);
    await this.latestPass;
  }

  private get enabled(): boolean {
    return this.settings?.config.flag(PREFETCH_LFS.toLowerCase()) ?? false;
  }

  private cancel(): void {
    this.stopping.abort(new DhtError('cancelled', 'the prefetch was stopped'));
    this.stopping = new AbortController();
    this.isStale = undefined;
  }

  private readonly pass = coalesce(async () => {
    if (!this.enabled || (this.settings?.paused && this.callers.size === 0)) return;
    const { signal, unlink } = new LinkedController(this.stopping.signal);
    try {
      await this.visitWorktrees(signal);
    } catch (error) {
      if (!signal.aborted) this.owner.log(`LFS files not prefetched: ${DhtError.from(error).message}`);
    } finally {
      unlink();
      this.owner.onStatusChange();
    }
  });

  private async visitWorktrees(signal: AbortSignal): Promise<void> {
    const { repository } = this.destination;
    const sources = this.owner.sources();
    const refsChanged = await stampRefs(repository.gitDir, WATCHED);
    signal.throwIfAborted();
    let retryAt = Infinity;
    this.isStale = () =>
      refsChanged() ||
      Date.now() >= retryAt ||
      JSON.stringify(this.owner.sources()) !== JSON.stringify(sources);
    const checkouts = await listCheckouts(repository, signal);
    const names = checkouts.map(({ upstream }) => prefetchName(upstream));
    const tips = await resolveNames(repository, names, { signal });
    const outcomes = new Map<string, Outcome>();
    for (const checkout of checkouts) {
      const tip = tips.get(prefetchName(checkout.upstream));
      const remote = sources.find(({ name }) => name === checkout.remote);
      if (!tip || tip === checkout.id) continue;
      const before = this.outcomes.get(checkout.worktree);
      const outcome = remote ? await this.visit(checkout, tip, remote, signal) : before;
      if (outcome) outcomes.set(checkout.worktree, outcome);
      if (outcome && remote) retryAt = Math.min(retryAt, outcome.retryAt);
    }
    signal.throwIfAborted();
    this.outcomes = outcomes;
  }

  /** Returns undefined if the worktree has nothing to pull, or its folder is gone. */
  private async visit(
    { worktree: path, id: head }: Checkout,
    tip: string,
    remote: Remote,
    signal: AbortSignal,
  ): Promise<Outcome | undefined> {
    const { repository, home } = this.destination;
    const worktree = await Worktree.locate(path).catch(() => undefined);
    if (!worktree?.root || worktree.repository.gitDir !== repository.gitDir) return undefined;
    const own = ['config.worktree', 'info/sparse-checkout'].map((name) => stamp(join(worktree.gitDir, name)));
    const inputs = JSON.stringify([head, tip, remote, own]);
    const before = this.outcomes.get(path);
    if (before?.inputs === inputs && Date.now() < before.retryAt) return before;
    if ((await mergeBase(repository, [head, tip], signal)) === tip) return undefined;

    const outcome: Outcome = { inputs, retryAt: Infinity, remote: remote.name, ready: [] };
    try {
      const config = await GitConfig.read(new Repository(worktree.gitDir));
      const pull = { repository, config, worktree, head, tip, obtainBlobs: this.owner.obtainBlobs, signal };
      const work = ScratchRepository.use({ home, repository, config }, (scratch) =>
        this.prefetch({ ...pull, scratch }, remote, outcome),
      );
      await needingTrees(repository, work);
    } catch (cause) {
      signal.throwIfAborted();
      const error = DhtError.from(cause);
      outcome.warning = { kind: 'lfs', message: error.message };
      if (!stopsRetries(error)) outcome.retryAt = Date.now() + RETRY_MS;
    }
    const { warning } = outcome;
    if (warning && warning.message !== before?.warning?.message)
      this.owner.log(`LFS files not prefetched: ${warning.message}`);
    return outcome;
  }

  /** Fills in `outcome` as it goes, so that it counts the files that have arrived before a failure. */
  private async prefetch(pull: Pull, remote: Remote, outcome: Outcome): Promise<void> {
    const { files, namesServer } = await findPullFiles(pull);
    if (files.length === 0) return;
    const limit = readLimit(pull.config);
    const { wanted, excess } = splitAtLimit(files, limit);
    outcome.ready = files.filter(({ present }) => present);
    if (excess.length > 0) {
      const amount = `${count(excess.length, 'file')} (${size(totalBytes(excess))})`;
      const message = `the next pull will download ${amount}, because the limit is ${size(limit)}; to change that, set ${LFS_LIMIT}`;
      outcome.warning = { kind: 'lfs-limit', message };
    }
    if (wanted.length === 0) return;

    const tree = await writeTree(pull, wanted);
    let failure: DhtError | undefined;
    for (const server of lfsServers(remote, pull.config)) {
      const error = await LFS_FETCHES.use(pull.signal, () => fetchFiles(pull, tree, server)).then(
        () => undefined,
        (cause: unknown) => DhtError.from(cause),
      );
      pull.signal.throwIfAborted();
      // If all fail, the first one's failure is reported.
      failure = error && (failure ?? error);
      if (!error) break;
    }
    const arrived = [...(await listFiles(pull, tree, {})).values()].filter(({ present }) => present);
    outcome.ready.push(...arrived);
    if (arrived.length > 0) this.owner.log(`LFS files ${arrived.length}, bytes ${totalBytes(arrived)}`);
    if (!failure) return;
    const advice = '; .lfsconfig names an LFS server, which the agent contacts only if you set lfs.url to it';
    throw failure.withMessage(failure.message + (namesServer && !pull.config.get('lfs.url') ? advice : ''));
  }
}

function totalBytes(files: LfsFile[]): number {
  return files.reduce((sum, { bytes }) => sum + bytes, 0);
}

/** Reads LFS_LIMIT as Git reads a size. */
function readLimit(config: GitConfig): number {
  const value = config.get(LFS_LIMIT.toLowerCase());
  if (value === undefined) return DEFAULT_LIMIT;
  const [, digits, unit] = /^(\d+)([kmg]?)$/i.exec(value) ?? [];
  if (digits) return Number(digits) * 1024 ** ['', 'k', 'm', 'g'].indexOf(unit.toLowerCase());
  const advice = 'set it to a size such as 500m or 2g';
  throw new DhtError('invalid-setting', `the Git setting ${LFS_LIMIT} is "${value}"`, { value, advice });
}

/**
 * Splits the absent files into the smallest that fit the limit, and the rest. The present ones count first, or else each
 * attempt would download as much again.
 */
function splitAtLimit<T extends TreeEntry & LfsFile>(
  files: T[],
  limit: number,
): { wanted: T[]; excess: T[] } {
  let room = limit - totalBytes(files.filter(({ present }) => present));
  const absent = files.filter(({ present }) => !present).sort((a, b) => a.bytes - b.bytes);
  const wanted = absent.filter(({ bytes }) => (room -= bytes) >= 0);
  return { wanted, excess: absent.slice(wanted.length) };
}
