import { shown } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import type { ObjectId } from '../../shared/git/object-id.ts';
import { knownCommits } from '../fetch/negotiation.ts';
import type { Job } from '../maintenance/job.ts';
import { holding, waitForLock } from '../backend/locks.ts';
import { push } from '../push/push.ts';
import type { RefUpdate } from '../repository/ref-transaction.ts';
import { listRefs } from '../repository/ref-listing.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import type { ObjectDatabase } from '../odb/object-database.ts';
import { parseUpstream, type Address } from './address.ts';
import { readSettings, recordSync } from './records.ts';
import { MIRRORED, withUpstream, type Upstream } from './upstream.ts';

const MAX_TIPS_OFFERED = 1000;
const MAX_MOVED_OFFERED = 100;
/** How far below a ref that has moved the upstream is offered common history, in case it was forced. */
const MAX_DEPTH = 1024;
const PROGRESS_BYTES = 2 ** 20;

/** Makes a mirror's branches and tags those of its upstream, and records how that went. */
export async function syncMirror(job: Job): Promise<void> {
  const { repository } = job;
  const { meta, pins, mirrors } = repository.services;
  const lock = await waitForLock({ meta, name: `mirror/${await repository.id()}`, signal: job.signal });
  await holding(lock, async (signal) => {
    const started = Math.floor(Date.now() / 1000);
    // It is read before the upstream is, so if a later sync commits first, these updates are refused.
    const snapshot = await repository.snapshot();
    try {
      const settings = await readSettings(repository);
      const address = settings && parseUpstream(settings.upstream, mirrors.protocols);
      if (!address || address.url !== snapshot.manifest.upstream) return;
      await pins.during(repository, snapshot, () =>
        withUpstream(address, signal, (upstream) =>
          follow({ ...job, signal }, snapshot, { upstream, address }),
        ),
      );
      await recordSync(repository, started, '');
    } catch (error) {
      if (!signal.aborted) await recordSync(repository, started, DhtError.from(error).message);
      throw error;
    }
  });
}

async function follow(
  { repository, signal, progress }: Job,
  seen: Snapshot,
  { upstream, address }: { upstream: Upstream; address: Address },
): Promise<void> {
  const [refs, objects] = await Promise.all([seen.refs(), seen.objects()]);
  if (upstream.refs.size > 0) seen.requireHash(upstream.hash);
  const { zero } = seen.hash;
  const ours = new Map<string, ObjectId>();
  for (const { name, value } of listRefs(refs, MIRRORED)) if (value.kind === 'id') ours.set(name, value.id);
  const updates = [...new Set([...upstream.refs.keys(), ...ours.keys()])]
    .map((name) => ({ name, oldId: ours.get(name) ?? zero, newId: upstream.refs.get(name) ?? zero }))
    .filter(({ oldId, newId }) => oldId !== newId);
  const head = upstream.head && upstream.refs.has(upstream.head) ? upstream.head : undefined;
  const current = refs.get('HEAD')?.value;
  if (updates.length === 0 && (!head || (current?.kind === 'symref' && current.target === head))) return;

  const wants = [...new Set(updates.map(({ newId }) => newId))].filter(
    (id) => id !== zero && objects.find(id) === undefined,
  );
  const haves = await offer(objects, [...ours.values()], updates);
  async function* input(): AsyncGenerator<Buffer> {
    let [bytes, told] = [0, 0];
    for await (const data of upstream.pack(wants, haves, progress)) {
      if ((bytes += data.length) >= told + PROGRESS_BYTES)
        await progress?.(`Receiving objects: ${(told = bytes)} bytes\r`);
      yield data;
    }
  }
  const who = { name: 'upstream', email: '' };
  const mirroring = { upstream: address.url, head };
  const { refusals } = await push(repository, {
    snapshot: seen,
    updates,
    atomic: false,
    who,
    input: input(),
    signal,
    mirroring,
  });
  const refused = refusals.findIndex((refusal) => refusal !== undefined);
  if (refused >= 0)
    throw new DhtError(
      'mirror-refs-refused',
      `${shown(updates[refused].name)} cannot follow the upstream: ${refusals[refused]}`,
    );
}

/** The newest tips, and ever sparser ancestors of those that have moved. */
async function offer(objects: ObjectDatabase, tips: ObjectId[], updates: RefUpdate[]): Promise<ObjectId[]> {
  const newest = async (ids: ObjectId[], count: number): Promise<number[]> =>
    (await knownCommits(objects, ids)).sort((a, b) => objects.time(b) - objects.time(a)).slice(0, count);
  const offered = new Set(await newest(tips, MAX_TIPS_OFFERED));
  for (const start of await newest(
    updates.map(({ oldId }) => oldId),
    MAX_MOVED_OFFERED,
  )) {
    let commit: number | undefined = start;
    for (let depth = 0; commit !== undefined && depth <= MAX_DEPTH; depth++) {
      if ((depth & (depth - 1)) === 0) offered.add(commit);
      commit = objects.parents(commit).at(0);
    }
  }
  return [...offered].map((commit) => objects.id(commit));
}
