import { createHash } from 'node:crypto';
import { Bitset } from '../../shared/bitset.ts';
import type { ObjectId } from '../../shared/git/object-id.ts';
import { TimeSlice } from '../../shared/async/time-slice.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import type { Services } from '../services.ts';
import { cachedFiles } from '../odb/caches.ts';
import { withinBudget } from '../worker/budget.ts';
import type { Computed } from './answer-cache.ts';
import { assemblePack, type PackOptions } from './assemble.ts';
import type { Deepening, DeepenRequest } from './deepen.ts';
import { parseFilter } from './filter.ts';
import { knownCommits } from './negotiation.ts';
import { selectObjects, type ExplainedSelection, type Query } from './select.ts';

/** A walk that is expected to read more trees goes to a worker. */
const INLINE_TREE_READS = 4000;
/** Larger packs are assembled for each client, from the cached selection. */
const MAX_KEPT_OBJECTS = 20_000;
const MAX_KEPT_BYTES = 24 * 1024 * 1024;

export interface FetchRequest extends DeepenRequest, PackOptions {
  haves: ObjectId[];
  includeTags: boolean;
  filter: string;
}

export interface Answer {
  objects: number;
  explanation: wire.Explanation.$Properties;
  pack: Iterable<Buffer> | AsyncIterable<Buffer>;
}

export interface Fetch {
  snapshot: Snapshot;
  request: FetchRequest;
  deepening: Deepening;
  signal: AbortSignal;
}

/** The pack for a fetch whose negotiation is over, whichever protocol carried it. */
export async function answerFetch(services: Services, fetch: Fetch): Promise<Answer> {
  const { snapshot, request, deepening, signal } = fetch;
  const objects = await snapshot.objects();
  const { unshallows, boundary } = deepening;
  const wants = request.wants.map((id) => objects.require(id));
  const filter = parseFilter(request.filter);
  // A partial clone may lack what its commits reach, so no base can be left out.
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
  const compute = async (shared: AbortSignal): Promise<Computed> => {
    const followed = request.includeTags ? await snapshot.annotatedTags() : [];
    const selection = await select(services, snapshot, { ...query, followed }, shared);
    const small = selection.objects.count() <= MAX_KEPT_OBJECTS;
    const pack = small
      ? await collect(assemblePack(objects, selection, options, new TimeSlice(shared)))
      : undefined;
    return { selection, pack };
  };
  const key = createHash('sha256').update(identity).digest('base64');
  const { selection, pack, shared } = await services.answers.get(key, compute, signal);
  return {
    objects: selection.objects.count(),
    explanation: { ...selection.explanation, cachedAnswer: shared },
    pack: pack ? [pack] : assemblePack(objects, selection, options, new TimeSlice(signal)),
  };
}

function select(
  services: Services,
  snapshot: Snapshot,
  query: Query,
  signal: AbortSignal,
): Promise<ExplainedSelection> {
  return withinBudget(
    INLINE_TREE_READS,
    async (budget) => selectObjects(await snapshot.objects(), query, budget, new TimeSlice(signal)),
    async () => {
      const { objectFormat, packs } = snapshot.manifest;
      const io = { blobs: cachedFiles(snapshot.storage), signal };
      const cloned = await services.workers.run('select', { objectFormat, packs, query }, io);
      return { ...cloned, objects: Bitset.revive(cloned.objects), common: Bitset.revive(cloned.common) };
    },
  );
}

async function collect(pack: AsyncIterable<Buffer>): Promise<Buffer | undefined> {
  const parts: Buffer[] = [];
  let bytes = 0;
  for await (const part of pack) {
    bytes += part.length;
    if (bytes > MAX_KEPT_BYTES) return undefined;
    parts.push(part);
  }
  return Buffer.concat(parts, bytes);
}

function sortedSet(positions: number[]): number[] {
  return [...new Set(positions)].sort((a, b) => a - b);
}
