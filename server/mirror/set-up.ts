import { randomBytes } from 'node:crypto';
import { DhtError } from '../../shared/errors.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import type { Job } from '../maintenance/job.ts';
import { adoptHead } from '../repository/ref-transaction.ts';
import { FORMAT, stored } from '../backend/records.ts';
import type { Visit } from '../service/visit.ts';
import { parseUpstream } from './address.ts';
import { MIRRORS, readSettings, SYNCS } from './records.ts';
import { syncMirror } from './sync.ts';
import { withUpstream } from './upstream.ts';

const DEFAULT_INTERVAL_SECONDS = 60;
const MAX_INTERVAL_SECONDS = 86_400;

/** Makes a new or empty repository a mirror, or changes a mirror's settings, and syncs it. */
export async function startMirror(
  visit: Visit,
  request: wire.MirrorRequest,
  job: Omit<Job, 'repository'>,
): Promise<wire.MirrorSettings.$Properties> {
  const { meta, mirrors } = visit.services;
  const address = parseUpstream(request.upstream, mirrors.protocols);
  visit.details.upstream = address.url;
  if (request.intervalSeconds > MAX_INTERVAL_SECONDS)
    throw new DhtError('invalid-argument', `the interval may be at most ${MAX_INTERVAL_SECONDS} seconds`);
  // Nothing is changed for an upstream that cannot be read.
  const hash = await withUpstream(address, job.signal, (upstream) => Promise.resolve(upstream.hash));
  const seen = await visit.snapshotForPush(hash);
  const { repository } = visit;
  await repository.queue.commit(seen, (draft) => {
    if (!draft.upstream && draft.packs.length > 0) {
      const risk = `${repository.name} has content, whose refs a mirror would overwrite`;
      throw new DhtError('repository-exists', `${risk}; choose another name, or delete it first`);
    }
    if (draft.version === 0) adoptHead(draft, [], ++draft.version);
    draft.upstream = address.url;
  });
  const old = await readSettings(repository);
  const settings = {
    webhookSecret: old?.webhookSecret || randomBytes(24).toString('hex'),
    intervalSeconds: request.intervalSeconds || old?.intervalSeconds || DEFAULT_INTERVAL_SECONDS,
  };
  const value = stored.Mirror.encode({ format: FORMAT, upstream: request.upstream, ...settings }).finish();
  await meta.transact({ expect: [], put: [{ key: MIRRORS + (await repository.id()), value }] });
  await syncMirror({ ...job, repository });
  return { upstream: address.url, ...settings };
}

/** The repository keeps its refs and history, and takes pushes from now on. */
export async function stopMirror(visit: Visit): Promise<void> {
  const seen = await visit.snapshot();
  const { repository } = visit;
  if (!seen.manifest.upstream && !(await readSettings(repository)))
    throw new DhtError('not-a-mirror', `${repository.name} is no mirror, so there is nothing to stop`);
  await repository.queue.commit(seen, (draft) => void (draft.upstream = ''));
  const id = await repository.id();
  await visit.services.meta.transact({ expect: [], delete: [MIRRORS + id, SYNCS + id] });
}
