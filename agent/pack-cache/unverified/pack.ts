import { createHash } from 'node:crypto';
import { createReadStream, existsSync, rmSync } from 'node:fs';
import { mkdtemp, open } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { removeFolder } from '../../../platform/remove-folder.ts';
import { PIECE_BYTES } from '../../../shared/bytes.ts';
import { DhtError, hasReason } from '../../../shared/errors.ts';
import { toHex } from '../../../shared/git/object.ts';
import type { PackPaths } from '../../git/pack-files.ts';
import { Quarantine } from '../../git/quarantine.ts';
import { readJson, writeJson } from '../../state/json-file.ts';
import { hashOf, isPackMetadata, type PackMetadata } from '../listing.ts';

/** Git's words for a failure that says nothing about the pack. */
const MACHINE_FAILURE =
  /it ended with|out of memory|cannot allocate|no space left|out of diskspace|quota exceeded|too many open files|unable to create|write error/i;

/** What a clone has taken on the node's word. */
export interface Claim {
  metadata: PackMetadata;
  /** The checksum of the index that the agent wrote. */
  index: string;
  /** The fsck checks that the clone would have made. */
  checks: string[];
}

interface State {
  since: number;
  /** The Git directories of the clones that hold the pack. */
  clones: string[];
  /** Why git has refused the pack or its index. */
  refusal?: string;
}

const isTextList = (value: unknown): value is string[] =>
  Array.isArray(value) && value.every((item) => typeof item === 'string');

export function recordPath(folder: string): string {
  return join(folder, 'record.json');
}

/** Clones that have the same claim share one verification. */
export function claimId({ metadata, index, checks }: Claim): string {
  return createHash('sha256')
    .update(JSON.stringify([metadata.id, index, checks]))
    .digest('hex');
}

/** A folder with `record.json` and, until git has judged them, hard links to a clone's `pack` and `idx`. */
export class UnverifiedPack {
  readonly paths: PackPaths;
  /** Why the last attempt came to no result. */
  obstacle: string | undefined;

  /** Returns undefined if the folder has no valid record. */
  static load(folder: string): UnverifiedPack | undefined {
    const { claim, state } = readJson<{ claim: Claim; state: State }>(recordPath(folder)) ?? {};
    if (!claim || !state) return undefined;
    const valid =
      isPackMetadata(claim.metadata) &&
      claimId(claim) === basename(folder) &&
      Number.isFinite(state.since) &&
      isTextList(state.clones) &&
      typeof (state.refusal ?? '') === 'string';
    return valid ? new UnverifiedPack(folder, claim, state) : undefined;
  }

  constructor(
    readonly folder: string,
    readonly claim: Claim,
    public state: State,
  ) {
    this.paths = { pack: join(folder, 'pack'), idx: join(folder, 'idx') };
  }

  get id(): string {
    return basename(this.folder);
  }

  /** The change holds for this run of the agent even if it cannot be written. */
  update(change: Partial<State>): void {
    this.state = { ...this.state, ...change };
    writeJson(recordPath(this.folder), { claim: this.claim, state: this.state });
  }

  removeRecord(): void {
    rmSync(recordPath(this.folder), { force: true });
  }

  /**
   * Has git index the pack as for any clone, in a new folder whose name starts with `scratchPrefix`. Returns what is
   * wrong with the pack or its index, if anything is. Throws if git could not find out.
   */
  async verify(scratchPrefix: string, home: string, signal: AbortSignal): Promise<string | undefined> {
    const { metadata, index, checks } = this.claim;
    const hash = hashOf(metadata);
    if (!existsSync(this.paths.pack)) return `${this.paths.pack} was deleted before git had read it`;
    const folder = await mkdtemp(scratchPrefix);
    try {
      const quarantine = await Quarantine.openEmpty(folder, hash, home, signal);
      const content = createReadStream(this.paths.pack, { highWaterMark: PIECE_BYTES });
      let name: string;
      try {
        // Git's progress also ends it, with a broken pipe, if the agent is killed.
        name = await quarantine.index(content, { connected: true, checks, signal, onProgress: () => {} });
      } catch (error) {
        const { message } = DhtError.from(error);
        if (!hasReason(error, 'git-failed') || MACHINE_FAILURE.test(message)) throw error;
        return message;
      } finally {
        content.destroy();
      }
      const checksum = await lastBytes(quarantine.path(name, 'idx'), hash.length);
      return toHex(checksum) === index ? undefined : "the node's index is not the one that git computes";
    } finally {
      await removeFolder(folder);
    }
  }
}

async function lastBytes(path: string, length: number): Promise<Buffer> {
  const file = await open(path);
  try {
    return (await file.read(Buffer.alloc(length), 0, length, (await file.stat()).size - length)).buffer;
  } finally {
    await file.close();
  }
}
