// Reading refs, following their changes, and looking up objects.
import pLimit from 'p-limit';
import { TimeSlice } from '../../shared/async/time-slice.ts';
import type { BloomFilter } from '../../shared/bloom-filter.ts';
import { printable } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { TYPE_NAMES } from '../../shared/git/object.ts';
import type { RefName } from '../../shared/git/ref-name.ts';
import type { RefRecord } from '../../shared/reftable/records.ts';
import type { Problems } from '../repository/problems.ts';
import { listRefs, type Snapshot } from '../repository/snapshot.ts';
import type { RequestContext } from './request-context.ts';

const REFS_PER_PAGE = 2000;

export interface RefReader {
  prefixes: RefName[];
  /** The cursor of the refs that the reader has already. */
  since: Snapshot['cursor'] | null;
  /** Also send the commit filters of the packs that are new to the reader. */
  filters: boolean;
  signal: AbortSignal;
  send(page: RefPage): Promise<void>;
}

interface RefPage {
  cursor: Snapshot['cursor'];
  objectFormat: string;
  upstream: string;
  forwardsPushes: boolean;
  /** The pages list all refs, or all filters, and not only what has changed. */
  complete: boolean;
  filtersComplete: boolean;
  refs: RefRecord[];
  filters?: BloomFilter[];
  /** Another page of the same snapshot follows. */
  more?: boolean;
}

/** Sends the refs that have changed since the reader's cursor, or all of them if that cursor is unusable. */
export async function sendRefs(snapshot: Snapshot, reader: RefReader): Promise<void> {
  const { cursor, hash, manifest } = snapshot;
  const version = reader.since?.version ?? 0;
  const usable =
    reader.since?.epoch === cursor.epoch && version >= manifest.oldestCursor && version <= cursor.version;
  const since = usable ? version : undefined;
  // The changes of a cached copy may name refs that the host shows only to others.
  const complete = !usable || snapshot.isCachedCopy;
  const header = {
    cursor,
    objectFormat: hash.name,
    upstream: manifest.upstream,
    forwardsPushes: /^https?:/.test(manifest.upstream),
    complete,
    filtersComplete: reader.filters && !usable,
  };
  const slice = new TimeSlice(reader.signal);
  const refs: RefRecord[] = [];
  const records = listRefs(await snapshot.refs(), reader.prefixes, complete ? undefined : since);
  for (const record of records) {
    if (snapshot.hides(record.name) || refs.push(record) < REFS_PER_PAGE) continue;
    await reader.send({ ...header, refs: refs.splice(0), more: true });
    if (slice.due) await slice.yield();
  }
  const packs = reader.filters ? (await snapshot.objects()).packs : [];
  const filters = packs.filter(({ ref }) => ref.version > (since ?? 0)).map((pack) => pack.commitFilter());
  await reader.send({ ...header, refs, filters });
}

/** Like `sendRefs`, and then answers again after each change of the refs or the problems, until the reader's signal aborts. */
export async function subscribe(
  request: RequestContext,
  reader: RefReader,
  problems: Problems,
): Promise<void> {
  // This read fails for a repository that does not exist, before watching would reserve its name.
  let newest = await request.snapshot('objects');
  request.unpin();
  const mutex = pLimit(1);
  let { since } = reader;
  const send = (): Promise<void> =>
    mutex(async () => {
      const snapshot = newest;
      await sendRefs(snapshot, { ...reader, since });
      since = snapshot.cursor;
    });
  let unwatch: (() => void) | undefined;
  try {
    for await (newest of request.follow(reader.signal)) {
      // If this fails, so does the next answer.
      unwatch ??= problems.watch(request.repository, () => void send().catch(() => {}));
      await send();
    }
  } finally {
    unwatch?.();
  }
}

/** Finds the one object whose id starts with `digits`. */
export async function resolveId(snapshot: Snapshot, digits: string): Promise<{ id: Buffer; type: string }> {
  const objects = await snapshot.objects();
  const prefix = digits.toLowerCase();
  const data = { prefix: printable(prefix.slice(0, 80)) };
  if (!/^[0-9a-f]{4,}$/.test(prefix) || prefix.length > objects.hash.length * 2) {
    const message = `"${data.prefix}" is not the start of an id; give at least four hex digits`;
    throw new DhtError('invalid-argument', message, data);
  }
  const found = objects.startingWith(prefix);
  if (found.length === 1) return { id: objects.rawId(found[0]), type: TYPE_NAMES[objects.type(found[0])] };
  throw found.length === 0
    ? new DhtError('object-not-found', `no object's id starts with ${prefix}`, data)
    : new DhtError('ambiguous-id', `${found.length} ids start with ${prefix}; give more digits`, data);
}
