import { TimeSlice } from '../../shared/async/time-slice.ts';
import { toByteString } from '../../shared/bytes.ts';
import { fromHex, hashAlgorithm, parseObjectId, toHex } from '../../shared/git/object.ts';
import type { HashAlgorithm, ObjectId } from '../../shared/git/object.ts';
import type { Answer, FetchProcessor, FetchRequest } from '../fetch/answer.ts';
import { deepen } from '../fetch/deepen.ts';
import { checkFetchSize, checkLimit, type Limits } from '../limits.ts';
import type { ObjectDatabase } from '../odb/object-database.ts';
import { STREAMED_BYTES } from '../odb/stored-pack.ts';
import type { PushOutcome, PushProcessor } from '../push/push.ts';
import type { PushRequest } from '../push/received-push.ts';
import type { Identity } from '../repository/ref-transaction.ts';
import type { JobControl } from '../repository/repository.ts';
import type { MemoryBudget } from '../worker/memory.ts';
import { notePush } from './audit-log.ts';
import type { RequestContext } from './request-context.ts';

type RawFields = 'wants' | 'haves' | 'shallows' | 'deepenNot';

interface AgentFetch extends Omit<FetchRequest, RawFields | 'offsetDeltas'>, Record<RawFields, Uint8Array[]> {
  /** Send a pack even if some haves are unknown. */
  done: boolean;
}

type FetchResult = { unknownHaves: Buffer[] } & (
  { retry: true; pack?: undefined } | (Answer & { shallows: Buffer[]; unshallows: Buffer[] })
);

interface AgentPush {
  objectFormat: string;
  updates: Record<'name' | 'oldId' | 'newId', Uint8Array>[];
  atomic: boolean;
  /** The pack leaves out what these commits reach. */
  assumed: Uint8Array[];
  who?: Identity | null;
  options: string[];
}

type PushResult = { unknownAssumed: Buffer[] } | PushOutcome;

/**
 * An agent's fetch and push. The agent guesses what the two sides have in common instead of negotiating, and is told
 * of the ids that it guessed wrong. Ids and ref names are raw bytes. docs/negotiation.md describes the exchange.
 */
export class Transfers {
  constructor(
    private readonly fetches: FetchProcessor,
    private readonly pushes: PushProcessor,
    private readonly limits: Limits,
    private readonly memory: MemoryBudget,
  ) {}

  /** Runs `send` once there is memory to stream a part of a cached pack. An agent asks for several at a time. */
  withMemoryForPart(signal: AbortSignal, send: () => Promise<void>): Promise<void> {
    return this.memory.use(STREAMED_BYTES, signal, send);
  }

  async fetch(request: RequestContext, args: AgentFetch, control: JobControl): Promise<FetchResult> {
    checkFetchSize(this.limits, args);
    const known = await request.snapshot('objects');
    const fetch: FetchRequest = {
      wants: parseIds(args.wants, known.hash),
      haves: parseIds(args.haves, known.hash),
      shallows: parseIds(args.shallows, known.hash),
      depth: args.depth,
      deepenRelative: args.deepenRelative,
      deepenSince: args.deepenSince,
      deepenNot: args.deepenNot.map(toByteString),
      filter: args.filter,
      thin: args.thin,
      includeTags: args.includeTags,
      offsetDeltas: true,
    };
    const snapshot = await request.confirmFetch(known, fetch);
    const objects = await snapshot.objects();
    const unknownHaves = unknown(objects, fetch.haves);
    if (unknownHaves.length > 0 && !args.done) return { unknownHaves, retry: true };

    const deepening = await deepen(snapshot, fetch, new TimeSlice(control.signal));
    const answer = await this.fetches.answer({ snapshot, request: fetch, deepening, ...control });
    request.transfer = 'fetch';
    const rawId = (commit: number): Buffer => objects.rawId(commit);
    const boundary = { shallows: deepening.shallows.map(rawId), unshallows: deepening.unshallows.map(rawId) };
    return { ...answer, ...boundary, unknownHaves };
  }

  async push(
    request: RequestContext,
    args: AgentPush,
    io: Pick<PushRequest, 'input' | 'signal'>,
  ): Promise<PushResult> {
    checkLimit(this.limits, 'haves', args.assumed.length);
    const hash = hashAlgorithm(args.objectFormat || 'sha1');
    const snapshot = await request.snapshotForPush(hash);
    const unknownAssumed = unknown(await snapshot.objects(), parseIds(args.assumed, hash));
    if (unknownAssumed.length > 0) return { unknownAssumed };

    const updates = args.updates.map(({ name, oldId, newId }) => ({
      name: toByteString(name),
      oldId: parseOptionalId(oldId, hash),
      newId: parseOptionalId(newId, hash),
    }));
    const { atomic, options } = args;
    const push = { ...io, ...request.pusher(args.who), snapshot, updates, atomic, options };
    const result = await this.pushes.push(request.repository, push);
    notePush(request, updates, result.refusals);
    return result;
  }
}

function unknown(objects: ObjectDatabase, ids: ObjectId[]): Buffer[] {
  return ids.filter((id) => objects.find(id) === undefined).map(fromHex);
}

function parseIds(raw: readonly Uint8Array[], hash: HashAlgorithm): ObjectId[] {
  return raw.map((id) => parseObjectId(toHex(id), hash));
}

/** An empty id becomes the zero id. */
export function parseOptionalId(raw: Uint8Array, hash: HashAlgorithm): ObjectId {
  return raw.length === 0 ? hash.zero : parseObjectId(toHex(raw), hash);
}
