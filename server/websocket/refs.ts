import { fromByteString, toByteString } from '../../shared/bytes.ts';
import { fromHex } from '../../shared/git/object-id.ts';
import { TimeSlice } from '../../shared/async/time-slice.ts';
import type { RefRecord } from '../../shared/reftable/records.ts';
import type { Call } from '../../shared/rpc/call.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import { listRefs } from '../repository/ref-listing.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import type { Visit } from '../service/visit.ts';

const REFS_PER_PAGE = 2000;

export async function serveRefs(call: Call, visit: Visit, request: wire.RefsRequest): Promise<void> {
  await sendChanges(call, await visit.snapshot(), request, request.since);
}

export async function serveSubscription(call: Call, visit: Visit, request: wire.RefsRequest): Promise<void> {
  let since: wire.Cursor.$Properties | null = request.since;
  // This fails for a repository that does not exist, before watching would reserve its name.
  await visit.snapshot();
  visit.unpin();
  for await (const snapshot of visit.repository.feed.follow(call.signal)) {
    await sendChanges(call, snapshot, request, since);
    since = snapshot.cursor;
  }
}

async function sendChanges(
  call: Call,
  snapshot: Snapshot,
  request: wire.RefsRequest,
  known: wire.Cursor.$Properties | null,
): Promise<void> {
  const { cursor } = snapshot;
  const version = known?.version ?? 0;
  const usable =
    known?.epoch === cursor.epoch && version >= snapshot.manifest.horizon && version <= cursor.version;
  const since = usable ? version : undefined;
  const shared = {
    cursor,
    objectFormat: snapshot.hash.name,
    upstream: snapshot.manifest.upstream,
    complete: !usable,
    filtersComplete: request.filters && !usable,
  };
  const pace = new TimeSlice(call.signal);
  const refs: wire.Ref.$Properties[] = [];
  for (const record of listRefs(await snapshot.refs(), request.prefixes.map(toByteString), since)) {
    if (refs.push(toWire(record)) < REFS_PER_PAGE) continue;
    await call.reply({ refs: { ...shared, refs: refs.splice(0), more: true } });
    if (pace.due) await pace.yield();
  }
  const packs = request.filters ? (await snapshot.objects()).packs : [];
  const filters = packs
    .filter(({ ref }) => ref.version > (since ?? 0))
    .map(({ index }) => index.commitFilter);
  await call.reply({ refs: { ...shared, refs, filters } });
}

function toWire({ name, value }: RefRecord): wire.Ref.$Properties {
  const ref: wire.Ref.$Properties = { name: fromByteString(name) };
  if (value.kind === 'symref') ref.symref = fromByteString(value.target);
  if (value.kind === 'id') ref.id = fromHex(value.id);
  if (value.kind === 'id' && value.peeled) ref.peeled = fromHex(value.peeled);
  return ref;
}
