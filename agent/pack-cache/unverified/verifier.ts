import { EventEmitter } from 'node:events';
import { existsSync, readdirSync, renameSync, rmSync } from 'node:fs';
import { mkdir, mkdtemp } from 'node:fs/promises';
import { join } from 'node:path';
import pLimit from 'p-limit';
import { removeFolder } from '../../../platform/remove-folder.ts';
import { Backoff } from '../../../shared/async/backoff.ts';
import { DhtError, hasCode } from '../../../shared/errors.ts';
import type { Verification } from '../../client/api.ts';
import { linkOrCopy, type PackPaths } from '../../git/pack-files.ts';
import type { PackMetadata } from '../listing.ts';
import { claimId, recordPath, UnverifiedPack, type Claim } from './pack.ts';

/** Git waits this long for a clone's checkout, which should have the machine to itself. */
const REGISTRATION_MS = 60_000;
const FIRST_RETRY_MS = 10_000;
const MAX_RETRY_MS = 3_600_000;
/** For this long after its download, a refused pack is remembered even if no clone holds it. */
const REFUSAL_MS = 86_400_000;

interface VerifierOptions {
  home: string;
  log: (line: string) => void;
  /** Is given each pack that git has accepted. Its files are deleted afterwards, unless this has moved them. */
  onVerified: (claim: Claim, paths: PackPaths) => Promise<void>;
}

/**
 * Has git verify, one at a time, the packs that clones have taken on a node's word. A clone calls `add` with its pack,
 * and `attach` when it is registered. Both are on disk at once, so the next agent goes on with what `close` has left.
 */
export class BackgroundVerifier {
  /** `change` names a clone whose `statusOf` has changed. */
  readonly events = new EventEmitter<{ change: [gitDir: string] }>();
  private readonly root: string;
  private readonly packs = new Map<string, UnverifiedPack>();
  /** A pack that has a timer is neither queued nor being verified. */
  private readonly timers = new Map<UnverifiedPack, NodeJS.Timeout>();
  private readonly queue = pLimit(1);
  private readonly backoff = new Backoff(FIRST_RETRY_MS, MAX_RETRY_MS);
  private readonly closing = new AbortController();

  constructor(private readonly options: VerifierOptions) {
    this.root = join(options.home, 'unverified', 'v1');
    try {
      for (const name of existsSync(this.root) ? readdirSync(this.root) : [])
        this.load(join(this.root, name));
      this.forgetOldRefusals();
    } catch (error) {
      options.log(`the unverified packs cannot be read: ${DhtError.from(error).message}`);
    }
  }

  /** Whether git has refused this pack, or the node's index of it. */
  hasRefused({ id }: PackMetadata): boolean {
    return [...this.packs.values()].some(
      ({ claim, state }) => claim.metadata.id === id && state.refusal !== undefined,
    );
  }

  statusOf(gitDir: string): Verification | undefined {
    const pack = [...this.packs.values()].find(({ state }) => state.clones.includes(gitDir));
    if (!pack) return undefined;
    const { since, refusal } = pack.state;
    if (refusal === undefined) return { state: 'pending', since, message: pack.obstacle };
    return { state: 'failed', since, message: refusal, reason: 'verification-failed' };
  }

  /** Keeps the files at `paths` for their verification. Returns the id to `attach` a clone to. */
  async add(claim: Claim, paths: PackPaths): Promise<string> {
    const id = claimId(claim);
    await mkdir(this.root, { recursive: true, mode: 0o700 });
    const scratch = await mkdtemp(join(this.root, 'tmp-'));
    try {
      for (const kind of ['pack', 'idx'] as const) await linkOrCopy(paths[kind], join(scratch, kind));
      if (this.packs.has(id)) return id;
      const pack = new UnverifiedPack(join(this.root, id), claim, { since: Date.now(), clones: [] });
      rmSync(pack.folder, { recursive: true, force: true });
      renameSync(scratch, pack.folder);
      pack.update({});
      this.packs.set(id, pack);
      this.schedule(pack, REGISTRATION_MS);
      return id;
    } finally {
      await removeFolder(scratch);
    }
  }

  /** Does nothing if git has already accepted the pack. */
  attach(id: string, gitDir: string): void {
    const pack = this.packs.get(id);
    if (!pack || pack.state.clones.includes(gitDir)) return;
    if (this.timers.has(pack)) this.schedule(pack, 0);
    pack.update({ clones: [...pack.state.clones, gitDir] });
    this.events.emit('change', gitDir);
  }

  /** Forgets a clone. Its pack is still verified, for the cache. */
  detach(gitDir: string): void {
    for (const pack of this.packs.values()) {
      const { clones } = pack.state;
      if (clones.includes(gitDir)) pack.update({ clones: clones.filter((clone) => clone !== gitDir) });
    }
    this.forgetOldRefusals();
  }

  /** Resolves when git has ended. */
  async close(): Promise<void> {
    this.closing.abort();
    for (const timer of this.timers.values()) clearTimeout(timer);
    await this.queue(() => {});
  }

  private load(folder: string): void {
    const pack = UnverifiedPack.load(folder);
    if (pack) {
      this.packs.set(pack.id, pack);
      if (pack.state.refusal === undefined) this.schedule(pack, 0);
      return;
    }
    if (existsSync(recordPath(folder)))
      this.options.log(
        `error: ${recordPath(folder)} is damaged; run "git fsck" in each clone that was made with --verify=later`,
      );
    this.discard(folder);
  }

  private schedule(pack: UnverifiedPack, delayMs: number): void {
    const start = (): void => {
      this.timers.delete(pack);
      void this.queue(() => this.verify(pack));
    };
    clearTimeout(this.timers.get(pack));
    if (!this.closing.signal.aborted) this.timers.set(pack, setTimeout(start, delayMs));
  }

  private async verify(pack: UnverifiedPack): Promise<void> {
    const { home, log } = this.options;
    const { signal } = this.closing;
    const name = `pack ${pack.claim.metadata.id} of ${pack.claim.metadata.url}`;
    try {
      const refusal = await pack.verify(join(this.root, 'tmp-'), home, signal);
      this.backoff.reset();
      if (refusal === undefined) await this.accept(pack, name);
      else this.refuse(pack, name, refusal);
    } catch (error) {
      if (signal.aborted) return;
      pack.obstacle = DhtError.from(error).message;
      log(`${name} is not verified yet, and will be tried again: ${pack.obstacle}`);
      this.schedule(pack, this.backoff.next());
    }
    for (const gitDir of pack.state.clones) this.events.emit('change', gitDir);
  }

  private async accept(pack: UnverifiedPack, name: string): Promise<void> {
    const { log, onVerified } = this.options;
    // The record goes first, because after a crash a record without its pack would count as a failure.
    pack.removeRecord();
    await onVerified(pack.claim, pack.paths).catch((error: unknown) => {
      if (!hasCode(error, 'LIMIT')) log(`${name} is not cached: ${DhtError.from(error).message}`);
    });
    this.forget(pack);
    log(`${name} is verified`);
  }

  private refuse(pack: UnverifiedPack, name: string, refusal: string): void {
    const clones = pack.state.clones.join(', ') || 'any clone that was made from it with --verify=later';
    const advice = `delete ${clones}, clone again with --verify=first, and tell the node's operator`;
    this.options.log(`error: ${name} has failed its verification; ${advice}. The cause: ${refusal}`);
    pack.update({ refusal });
    for (const path of [pack.paths.pack, pack.paths.idx]) this.discard(path);
  }

  private forgetOldRefusals(): void {
    for (const pack of this.packs.values()) {
      const { refusal, clones, since } = pack.state;
      if (refusal !== undefined && clones.length === 0 && Date.now() - since > REFUSAL_MS) this.forget(pack);
    }
  }

  private forget(pack: UnverifiedPack): void {
    rmSync(pack.folder, { recursive: true, force: true, maxRetries: 5 });
    this.packs.delete(pack.id);
  }

  private discard(path: string): void {
    removeFolder(path).catch((error: unknown) =>
      this.options.log(`${path} was not removed: ${DhtError.from(error).message}`),
    );
  }
}
