import { createHash } from 'node:crypto';
import pLimit, { type LimitFunction } from 'p-limit';
import { abortable } from '../../shared/async/signals.ts';
import { TimeSlice } from '../../shared/async/time-slice.ts';
import { asBuffer, type Pieces } from '../../shared/bytes.ts';
import type { ObjectId } from '../../shared/git/object.ts';
import { MIB } from '../limits.ts';
import { cachedFiles } from '../odb/caches.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import type { Workers } from '../worker/workers.ts';
import type { AnswerCache, CachedAnswer } from './answer-cache.ts';
import type { PackOptions } from './assemble.ts';
import type { Deepening, DeepenRequest } from './deepen.ts';
import { parseFilter } from './filter.ts';
import { isJustAhead, knownCommits } from './reachability.ts';
import { reviveSelection, type Explanation, type Query } from './select.ts';
import { answerTask, computeAnswer, STREAM_BYTES, streamPack, type AnswerRequest } from './tasks.ts';

/** The event loop answers a fetch of this many commits itself, if it is within these bounds and no other is computed. */
const TINY_COMMITS = 4;
const TINY = { treeReads: 200, objects: 100, bytes: 64 * 1024 };
/** An answer within these bounds is computed without a reservation of memory. */
const SMALL = { treeReads: 4000, objects: 5000, bytes: MIB };
const SMALL_FETCHES_PER_THREAD = 8;
/** What a longer walk reserves. */
const WALK_BYTES = 12 * MIB;
/** Larger packs are assembled for each client, from the cached selection. */
const MAX_CACHED_OBJECTS = 250_000;
const MAX_CACHED_BYTES = 24 * MIB;

export interface AnnotatedTag {
  id: ObjectId;
  peeled: ObjectId;
}

export interface FetchRequest extends DeepenRequest, PackOptions {
  haves: ObjectId[];
  includeTags: boolean;
  /** The tags to choose from, instead of the repository's own. It must have their objects. */
  tags?: AnnotatedTag[];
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
  private readonly limitSmall: LimitFunction;
  /** For each answer that is being sent, the number of its clients and the reservation that they share. */
  private readonly sending = new Map<CachedAnswer, { clients: number; release: Promise<() => void> }>();

  constructor(
    private readonly workers: Workers,
    private readonly cache: AnswerCache,
  ) {
    this.limitSmall = pLimit(workers.fetches.threads * SMALL_FETCHES_PER_THREAD);
  }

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

    const identity = JSON.stringify([snapshot.identity, query, options, request.includeTags, request.tags]);
    const compute = async (shared: AbortSignal): Promise<CachedAnswer> => {
      const given = request.tags?.flatMap(({ id, peeled }) => [objects.require(id), objects.require(peeled)]);
      const followed = request.includeTags ? (given ?? (await snapshot.annotatedTags())) : [];
      return this.compute(snapshot, { ...query, followed }, options, shared);
    };
    const key = createHash('sha256').update(identity).digest('base64');
    const { answer, shared } = await this.cache.get(key, compute, signal);
    const { objects: count, explanation, pack } = answer;
    await progress?.(`Choosing objects: ${count} (${explanation.strategy}), done.\n`);
    return {
      objects: count,
      explanation: { ...explanation, cachedAnswer: shared },
      pack: pack && pack.length <= STREAM_BYTES ? [pack] : this.send(snapshot, answer, options, signal),
    };
  }

  /** Most fetches are small, and take one task. Each further task first reserves the memory that it needs. */
  private async compute(
    snapshot: Snapshot,
    query: Query,
    options: PackOptions,
    signal: AbortSignal,
  ): Promise<CachedAnswer> {
    const { fetches, fetchMemory } = this.workers;
    const { objectFormat, packs } = snapshot.manifest;
    const io = { files: cachedFiles(snapshot.storage), signal };
    async function run(
      from: AnswerRequest['from'],
      max: AnswerRequest['max'],
    ): Promise<CachedAnswer | undefined> {
      const cloned = await fetches.run(answerTask, { objectFormat, packs, from, options, max }, io);
      if (cloned?.pack) return { ...cloned, pack: asBuffer(cloned.pack) };
      return cloned && { ...cloned, selection: reviveSelection(cloned.selection) };
    }

    const small = async (): Promise<CachedAnswer | undefined> => {
      // Passing a task to a thread and back takes longer than a tiny fetch. Under load, the threads add their cores.
      const objects = await snapshot.objects();
      const isTiny = this.limitSmall.activeCount === 1 && isJustAhead(objects, query, TINY_COMMITS);
      const request = { from: { query }, options, max: TINY };
      const tiny = isTiny ? await computeAnswer(objects, request, new TimeSlice(signal)) : undefined;
      return tiny?.pack ? tiny : run({ query }, SMALL);
    };
    const selected =
      (await this.limitSmall(small)) ??
      (await fetchMemory.use(WALK_BYTES, signal, () => run({ query }, { ...SMALL, treeReads: Infinity })))!;
    if (selected.pack || selected.objects > MAX_CACHED_OBJECTS) return selected;
    const bytes = Math.min(MAX_CACHED_BYTES, this.cache.capacity / 2, fetchMemory.maxReservation / 2);
    return (await fetchMemory.use(bytes, signal, () =>
      run(selected, { treeReads: 0, objects: Infinity, bytes }),
    ))!;
  }

  /** The cache may drop an answer that slow clients still hold, so sending it reserves its memory. */
  private async *send(
    snapshot: Snapshot,
    answer: CachedAnswer,
    options: PackOptions,
    signal: AbortSignal,
  ): AsyncGenerator<Buffer> {
    if (!answer.pack) {
      yield* streamPack(this.workers, snapshot, { selection: answer.selection, options }, signal);
      return;
    }
    const shared = this.sending.get(answer) ?? {
      clients: 0,
      release: this.workers.fetchMemory.reserve(answer.pack.length),
    };
    this.sending.set(answer, shared);
    shared.clients++;
    try {
      await abortable(shared.release, signal);
      yield answer.pack;
    } finally {
      if (--shared.clients === 0) {
        this.sending.delete(answer);
        void shared.release.then((release) => release());
      }
    }
  }
}

function sortedSet(positions: number[]): number[] {
  return [...new Set(positions)].sort((a, b) => a - b);
}
