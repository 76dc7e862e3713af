import { toByteString } from '../../shared/bytes.ts';
import {
  hashAlgorithm,
  parseObjectId,
  toHex,
  type HashAlgorithm,
  type ObjectId,
} from '../../shared/git/object-id.ts';
import { isValidRefName, type RefName } from '../../shared/git/ref-name.ts';
import type { Call } from '../../shared/wire/call.ts';
import type { wire } from '../../shared/wire/messages.ts';
import type { CommitFilters } from './commit-filters.ts';

export interface ClusterRef {
  /** Absent for a symbolic ref. */
  id?: ObjectId;
  peeled?: ObjectId;
  symref?: RefName;
}

/** A repository's refs in the cluster at one version. Its names are valid, and so fit to pass to git. */
export class ClusterRefs {
  private sorted: readonly RefName[] | undefined;
  private named: ReadonlySet<ObjectId> | undefined;

  /** The refs after one whole answer, which is relative to `base` unless it says it is complete. */
  static after(base: ClusterRefs | undefined, pages: wire.RefChanges.$Properties[]): ClusterRefs {
    const { cursor, objectFormat, complete } = pages[0];
    if (base && !complete && cursor?.version === base.cursor.version && !pages[0].refs?.length) return base;
    const hash = hashAlgorithm(objectFormat ?? '');
    const id = (raw?: Uint8Array): ObjectId | undefined =>
      raw?.length ? parseObjectId(toHex(raw), hash) : undefined;
    const refs = new Map(complete ? undefined : base?.refs);
    for (const ref of pages.flatMap((page) => page.refs ?? [])) {
      const name = ref.name?.length ? toByteString(ref.name) : '';
      const symref = ref.symref?.length ? toByteString(ref.symref) : undefined;
      if (name !== 'HEAD' && !isValidRefName(name)) continue;
      if (symref && isValidRefName(symref)) refs.set(name, { symref });
      else if (ref.id?.length) refs.set(name, { id: id(ref.id), peeled: id(ref.peeled) });
      else refs.delete(name);
    }
    return new ClusterRefs({ epoch: cursor?.epoch ?? '', version: cursor?.version ?? 0 }, hash, refs);
  }

  /** Yields the refs after each answer to a refs or subscribe call that was made since `base`, and updates `filters`. */
  static async *read(
    call: Call,
    base: ClusterRefs | undefined,
    filters?: CommitFilters,
  ): AsyncGenerator<ClusterRefs> {
    const pages: wire.RefChanges.$Properties[] = [];
    try {
      for await (const { reply } of call) {
        if (!reply?.refs) continue;
        pages.push(reply.refs);
        if (reply.refs.more) continue;
        filters?.apply(reply.refs);
        yield (base = ClusterRefs.after(base, pages.splice(0)));
      }
    } finally {
      call.cancel();
    }
  }

  constructor(
    readonly cursor: { epoch: string; version: number },
    readonly hash: HashAlgorithm,
    readonly refs: ReadonlyMap<RefName, ClusterRef>,
  ) {}

  /** In Git's order. */
  get names(): readonly RefName[] {
    return (this.sorted ??= [...this.refs.keys()].sort());
  }

  /** The objects that the refs name, directly or through tags. */
  get tips(): ReadonlySet<ObjectId> {
    return (this.named ??= new Set(
      [...this.refs.values()].flatMap(({ id, peeled }) => [id ?? [], peeled ?? []].flat()),
    ));
  }

  /** The object that a ref names, through a symbolic ref if it is one. */
  resolve(name: RefName): ObjectId | undefined {
    const ref = this.refs.get(name);
    return ref?.symref ? this.refs.get(ref.symref)?.id : ref?.id;
  }

  isOlderThan(other: ClusterRefs): boolean {
    return this.cursor.epoch === other.cursor.epoch && this.cursor.version < other.cursor.version;
  }
}
