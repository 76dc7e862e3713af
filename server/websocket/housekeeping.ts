import { encodeText } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import type { Call } from '../../shared/rpc/call.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import { collect } from '../maintenance/collect.ts';
import { expireHistory } from '../maintenance/expire.ts';
import type { Job } from '../maintenance/job.ts';
import { scrub } from '../maintenance/scrub.ts';
import { sweep } from '../maintenance/sweep.ts';
import { clonedRefs, listPacks } from '../fetch/cached-packs.ts';
import { checkRefPattern } from '../repository/protect.ts';
import type { Visit } from '../service/visit.ts';

export async function serveRepack(call: Call, visit: Visit): Promise<void> {
  if ((await clonedRefs(await visit.snapshot())).length === 0)
    throw new DhtError('no-commits', 'the repository has no branch or tag to pack; push one first');
  const { repository } = visit;
  await collect(jobOf(call, visit), 'always');
  repository.services.keeper.sweep(repository);
  await call.reply({ packs: await listPacks(await repository.snapshot(), call.signal) });
}

export async function serveGc(call: Call, visit: Visit, { purge }: wire.GcRequest): Promise<void> {
  for (const pattern of purge) checkRefPattern(pattern);
  await visit.snapshot();
  // The sweep would wait for this very request.
  visit.unpin();
  if (purge.length > 0) visit.details.purge = purge;
  const job = jobOf(call, visit);
  const { repository } = job;
  const updates = await expireHistory(job, purge.map(encodeText));
  const objects = await collect(job, 'for garbage');
  await repository.queue.commit(await repository.snapshot(), (draft) => {
    if (draft.retired.length > 0) draft.retired = [];
  });
  await call.reply({ gc: { updates, objects, ...(await sweep(job)) } });
}

export async function serveScrub(call: Call, visit: Visit): Promise<void> {
  await visit.snapshot();
  await call.reply({ scrub: await scrub(jobOf(call, visit)) });
}

function jobOf(call: Call, { repository }: Visit): Job {
  return { repository, signal: call.signal, progress: (progress) => call.reply({ progress }) };
}
