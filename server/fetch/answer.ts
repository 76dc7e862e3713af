import { createHash } from 'node:crypto';
import { TimeSlice } from '../../shared/async/time-slice.ts';
import { Bitset } from '../../shared/bitset.ts';
import type { Pieces } from '../../shared/bytes.ts';
import type { ObjectId } from '../../shared/git/object.ts';
import { cachedFiles } from '../odb/caches.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import { withinBudget } from '../worker/budget.ts';
import type { Workers } from '../worker/workers.ts';
import type { AnswerCache, CachedAnswer } from './answer-cache.ts';
import { assemblePack, type PackOptions } from './assemble.ts';
import type { Deepening, DeepenRequest } from './deepen.ts';
import { parseFilter } from './filter.ts';
import { knownCommits } from './reachability.ts';
import { selectObjects, selectTask } from './select.ts';
import type { ExplainedSelection, Explanation, Query } from './select.ts';

/** A walk that is expected to read more trees goes to a worker. */
const INLINE_TREE_READS = 4000;
/** Larger packs are assembled for each client, from the cached selection. */
const MAX_CACHED_OBJECTS = 20_000;
const MAX_CACHED_BYTES = 24 * 1024 * 1024;

export interface FetchRequest extends DeepenRequest, PackOptions {
  haves: ObjectId[];
  includeTags: boolean;
  filter: string;
}

export interface Answer {
  objects: number;
  explanation: Explanation & { cachedAnswer: boolean };
  pack: Pieces;
}

interface Fetch {
  snapshot: Snapshot;
  request: FetchRequest;
  deepening: Deepening;
  signal: AbortSignal;
  progress?: (line: string) => Promise<void>;
}

/** Makes the pack for a fetch whose negotiation is over, whichever protocol carried it. */
export class FetchProcessor {
  constructor(
    private readonly workers: Workers,
    private readonly cache: AnswerCache,
  ) {}

  async answer(fetch: Fetch): Promise<Answer> {
    const { snapshot, request, deepening, signal, progress } = fetch;
    await progress?.('Choosing objects\r');
    const objects = await snapshot.objects();
    const { unshallows, boundary } = deepening;
    const wants = request.wants.map((id) => objects.require(id));
    const filter = parseFilter(request.filter);
    // A partial clone may lack what its commits reach, so a delta's base cannot be left out.
    const options = { thin: request.thin && !filter, offsetDeltas: request.offsetDeltas };
    const query: Query = {
      wants: sortedSet([...wants, ...unshallows.flatMap((commit) => objects.parents(commit))]),
      haves: sortedSet([...(await knownCommits(objects, request.haves)), ...unshallows]).reverse(),
      boundary: sortedSet(boundary),
      filter,
      followed: [],
      thin: options.thin,
    };

    const identity = JSON.stringify([snapshot.identity, query, options, request.includeTags]);
    const compute = async (shared: AbortSignal): Promise<CachedAnswer> => {
      const followed = request.includeTags ? await snapshot.annotatedTags() : [];
      const selection = await this.select(snapshot, { ...query, followed }, shared);
      const small = selection.objects.count() <= MAX_CACHED_OBJECTS;
      const pack = small
        ? await bufferIfSmall(assemblePack(objects, selection, options, new TimeSlice(shared)))
        : undefined;
      return { selection, pack };
    };
    const key = createHash('sha256').update(identity).digest('base64');
    const { selection, pack, shared } = await this.cache.get(key, compute, signal);
    const count = selection.objects.count();
    await progress?.(`Choosing objects: ${count} (${selection.explanation.strategy}), done.\n`);
    return {
      objects: count,
      explanation: { ...selection.explanation, cachedAnswer: shared },
      pack: pack ? [pack] : assemblePack(objects, selection, options, new TimeSlice(signal)),
    };
  }

  private select(snapshot: Snapshot, query: Query, signal: AbortSignal): Promise<ExplainedSelection> {
    return withinBudget(
      INLINE_TREE_READS,
      async (budget) => selectObjects(await snapshot.objects(), query, budget, new TimeSlice(signal)),
      async () => {
        const { objectFormat, packs } = snapshot.manifest;
        const io = { files: cachedFiles(snapshot.storage), signal };
        const cloned = await this.workers.run(selectTask, { objectFormat, packs, query }, io);
        return { ...cloned, objects: Bitset.revive(cloned.objects), common: Bitset.revive(cloned.common) };
      },
    );
  }
}

async function bufferIfSmall(pack: AsyncIterable<Buffer>): Promise<Buffer | undefined> {
  const parts: Buffer[] = [];
  let bytes = 0;
  for await (const part of pack) {
    bytes += part.length;
    if (bytes > MAX_CACHED_BYTES) return undefined;
    parts.push(part);
  }
  return Buffer.concat(parts, bytes);
}

function sortedSet(positions: number[]): number[] {
  return [...new Set(positions)].sort((a, b) => a - b);
}
