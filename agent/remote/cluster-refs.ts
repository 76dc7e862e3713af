import { isDeepStrictEqual } from 'node:util';
import { TimeSlice } from '../../shared/async/time-slice.ts';
import { toByteString, type ByteString } from '../../shared/bytes.ts';
import { hashAlgorithm, parseObjectId, toHex } from '../../shared/git/object.ts';
import type { HashAlgorithm, ObjectId } from '../../shared/git/object.ts';
import { isValidRefName, MAX_REF_NAME_BYTES, type RefName } from '../../shared/git/ref-name.ts';
import type { Call } from '../../shared/rpc/call.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import type { Warning } from '../client/api.ts';
import { endlessAnswer, MAX_REFS } from '../git/limits.ts';
import type { CommitFilters } from './commit-filters.ts';
import { RefMap, type ClusterRef } from './ref-map.ts';

/** The memory that a ref takes, apart from its names. */
const REF_BYTES = 256;
/** How many of a listing's invalid ref names are kept for the status. */
export const MAX_INVALID = 10;
const MAX_TEXT_LENGTH = 2000;
const MAX_PROBLEMS = 16;
const MAX_OTHER_FRAMES = 2 ** 16;

/** A repository's refs in the cluster at one version. Their names are valid, and so safe to pass to git. */
export class ClusterRefs {
  /** Yields the refs after each answer to a `refs` or `subscribe` call made since `base`, and updates `filters`. */
  static async *read(call: Call, base?: ClusterRefs, filters?: CommitFilters): AsyncGenerator<ClusterRefs> {
    let builder: RefsBuilder | undefined;
    let otherFrames = 0;
    const slice = new TimeSlice();
    try {
      for await (const { reply } of call) {
        if (slice.due) await slice.yield();
        if (!reply?.refs && ++otherFrames > MAX_OTHER_FRAMES) throw endlessAnswer('in place of refs');
        if (!reply?.refs) continue;
        otherFrames = 0;
        (builder ??= new RefsBuilder(base, reply.refs)).add(reply.refs);
        if (reply.refs.more) continue;
        filters?.apply(reply.refs);
        base = builder.result();
        builder = undefined;
        yield base;
      }
    } finally {
      call.cancel();
    }
  }

  constructor(
    readonly cursor: { epoch: string; version: number },
    readonly hash: HashAlgorithm,
    readonly refs: RefMap,
    /** The first few invalid names, which were left out of `refs`. */
    readonly invalid: readonly ByteString[],
    /** An estimate of the memory that the refs take. */
    readonly bytes: number,
    /** If the repository is a mirror, its upstream's URL as the node states it. */
    readonly upstream = '',
    /** What the cluster says is wrong with the repository. */
    readonly problems: readonly Warning[] = [],
    /** Whether the node passes a push over HTTP on to that upstream. */
    readonly forwardsPushes = false,
  ) {}

  /** The object that a ref names, following a symbolic ref. */
  resolve(name: RefName): ObjectId | undefined {
    const ref = this.refs.get(name);
    return ref?.symref ? this.refs.get(ref.symref)?.id : ref?.id;
  }

  /** A listing that has only `names`, and the targets of the symbolic refs among them. */
  only(names: readonly RefName[]): ClusterRefs {
    const { cursor, hash, refs, invalid, bytes, upstream, problems, forwardsPushes } = this;
    const all = [...names, ...names.flatMap((name) => refs.get(name)?.symref ?? [])];
    const chosen = new Map(all.filter((name) => refs.has(name)).map((name) => [name, refs.get(name)!]));
    return new ClusterRefs(
      cursor,
      hash,
      RefMap.of(chosen),
      invalid,
      bytes,
      upstream,
      problems,
      forwardsPushes,
    );
  }

  withProblems(problems: readonly Warning[]): ClusterRefs {
    const { cursor, hash, refs, invalid, bytes, upstream, forwardsPushes } = this;
    return new ClusterRefs(cursor, hash, refs, invalid, bytes, upstream, problems, forwardsPushes);
  }

  isOlderThan(other: ClusterRefs): boolean {
    return this.cursor.epoch === other.cursor.epoch && this.cursor.version < other.cursor.version;
  }
}

export function readProblems(problems: wire.Problem.$Properties[]): Warning[] {
  return problems.slice(0, MAX_PROBLEMS).map(({ kind, message, since }) => ({
    kind: (kind ?? '').slice(0, 64),
    message: (message ?? '').slice(0, MAX_TEXT_LENGTH),
    since: (since ?? 0) * 1000 || undefined,
  }));
}

const memoryOf = (name: RefName, ref?: ClusterRef): number =>
  REF_BYTES + name.length + (ref?.symref?.length ?? 0);

/** Builds a ClusterRefs from one answer: `add` each page, so that no message is kept, and then take the `result`. */
class RefsBuilder {
  private readonly cursor: ClusterRefs['cursor'];
  private readonly hash: HashAlgorithm;
  private readonly base: ClusterRefs | undefined;
  /** A deleted ref maps to undefined. */
  private readonly changes = new Map<RefName, ClusterRef | undefined>();
  private readonly invalid: Set<ByteString>;
  private received = 0;
  private upstream = '';
  private forwardsPushes = false;
  private problems: Warning[] = [];

  constructor(
    base: ClusterRefs | undefined,
    { cursor, objectFormat, complete }: wire.RefChanges.$Properties,
  ) {
    this.cursor = { epoch: cursor?.epoch ?? '', version: cursor?.version ?? 0 };
    this.hash = hashAlgorithm(objectFormat ?? '');
    this.base = complete ? undefined : base;
    this.invalid = new Set(this.base?.invalid);
  }

  add(page: wire.RefChanges.$Properties): void {
    // A name that is too long to be valid need not be read to its end.
    const text = (raw?: Uint8Array): ByteString =>
      raw?.length ? toByteString(raw.subarray(0, MAX_REF_NAME_BYTES + 1)) : '';
    const id = (raw?: Uint8Array): ObjectId | undefined =>
      raw?.length ? parseObjectId(toHex(raw), this.hash) : undefined;
    checkRefsLimit((this.received += REF_BYTES));
    if (page.upstream) this.upstream = page.upstream.slice(0, MAX_TEXT_LENGTH);
    this.forwardsPushes ||= Boolean(page.forwardsPushes);
    this.problems = readProblems(page.problems ?? []);
    for (const ref of page.refs ?? []) {
      const [name, symref] = [text(ref.name), text(ref.symref)];
      const direct = ref.id?.length ? { id: id(ref.id), peeled: id(ref.peeled) } : undefined;
      const value = symref && isValidRefName(symref) ? { symref } : direct;
      checkRefsLimit((this.received += memoryOf(name, value)));
      if (name === 'HEAD' || isValidRefName(name)) this.changes.set(name, value);
      else if (!value) this.invalid.delete(name);
      else if (this.invalid.size < MAX_INVALID) this.invalid.add(name);
    }
  }

  result(): ClusterRefs {
    const { base, cursor, changes } = this;
    const isSameVersion = cursor.version === base?.cursor.version && changes.size === 0;
    const isSameSource = this.upstream === base?.upstream && this.forwardsPushes === base.forwardsPushes;
    if (isSameVersion && isSameSource && isDeepStrictEqual(this.problems, base.problems)) return base;
    const before = base?.refs ?? RefMap.of(new Map());
    let bytes = base?.bytes ?? 0;
    for (const [name, value] of changes) {
      if (before.has(name)) bytes -= memoryOf(name, before.get(name));
      if (value) bytes += memoryOf(name, value);
    }
    checkRefsLimit(bytes);
    return new ClusterRefs(
      cursor,
      this.hash,
      before.with(changes),
      [...this.invalid],
      bytes,
      this.upstream,
      this.problems,
      this.forwardsPushes,
    );
  }
}

function checkRefsLimit(bytes: number): void {
  if (bytes > MAX_REFS.bytes) throw MAX_REFS.refusal("the node's list of refs exceeds");
}
