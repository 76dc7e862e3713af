// The side of a move, or of `repo place`, that the receiving region runs.
import { DhtError } from '../../shared/errors.ts';
import { size } from '../../shared/format.ts';
import type { Stores } from '../backend/installation.ts';
import { holding, waitForLock } from '../backend/locks.ts';
import type { Manifest } from '../repository/manifest.ts';
import { noSuchRepository, type Job } from '../repository/repository.ts';
import type { peer, PeerCall } from './calls.ts';
import { deleteHomeRecords, importHomeRecords } from './home-records.ts';
import { movingError, type HomeSearch } from './home-search.ts';
import type { Homes } from './homes.ts';
import { homeIn } from './placement.ts';
import { HANDOVERS, keyOf, MOVE_LOCKS, type Hint } from './records.ts';
import type { ReplicaLfs } from './replica-lfs.ts';
import { isNewer, type StoreDependencies } from './replica-store.ts';
import type { Replicas } from './replicas.ts';
import type { Root } from './root.ts';
import { survey, type RegionCopy } from './survey.ts';

const PROGRESS_MS = 1000;

interface Dependencies extends StoreDependencies, Stores {
  root: Root;
  homes: Homes;
  search: HomeSearch;
  replicas: Replicas;
  replicaLfs: ReplicaLfs;
}

export function servePromotions(dependencies: Dependencies): void {
  const { links } = dependencies;
  links.handle('prepare', (request, call) => prepare(dependencies, request, call));
  links.handle('force', async ({ name }, call) =>
    call.reply({ moved: await force(dependencies, name, call) }),
  );
  links.handle('takeOver', async ({ name, hint }, call) =>
    call.reply({ moved: { recorded: await takeOver(dependencies, name, hint!) } }),
  );
}

/** Promotes the replica, unless that has happened already. Resolves to false if the root is yet to be told. */
async function takeOver(
  { repositories, homes, root }: Dependencies,
  name: string,
  hint: Hint,
): Promise<boolean> {
  for (;;) {
    const { repository, snapshot } = await repositories.find(name);
    if (!snapshot?.manifest.home || snapshot.manifest.term >= hint.term) break;
    // A replica that is not promoted was never handed over, or has been fenced since.
    if (await homes.checkStored(repository, snapshot, hint)) return true;
  }
  return (await root.claim(name, hint.term).catch(() => undefined)) !== undefined;
}

async function prepare(
  dependencies: Dependencies,
  request: peer.PrepareRequest,
  call: PeerCall,
): Promise<void> {
  const { meta, repositories, links, search, replicas, replicaLfs } = dependencies;
  const { name, hint, movingTerm } = request;
  const { signal } = call;
  search.remember(name, hint!);
  await whileReporting(dependencies, name, call, () => replicas.catchUp(name));
  const { repository, snapshot } = await repositories.find(name);
  if (snapshot?.manifest.home !== call.region || snapshot.manifest.homeRevision === 0)
    throw movingError(name);
  const { manifest } = snapshot;
  await replicas.open(name).usage.saveAsNew();
  const job: Job = { repository, signal, progress: (progress) => call.reply({ progress }) };
  if (movingTerm === 0) {
    await replicaLfs.copyAll(job, manifest);
    // After a move, no home would be left to say which objects have been purged.
    return replicaLfs.dropCollected(job, manifest);
  }

  if (manifest.movingTerm !== movingTerm) throw movingError(name);
  const readRecords = async (): Promise<peer.Entry[]> => {
    const records = [];
    for await (const { entries } of links.replies(call.region, { records: { name, hint } }, signal))
      records.push(...entries);
    return records;
  };
  const [records] = await Promise.all([readRecords(), replicaLfs.copyAll(job, manifest)]);
  const id = await repository.id();
  await holding(await waitForLock({ meta, name: MOVE_LOCKS + id, signal }), async () => {
    // This region may have been the home before. Finishing that move now would delete the records.
    await meta.transact({ expect: [], delete: [keyOf(HANDOVERS, name)] });
    await importHomeRecords(dependencies, id, records);
  });
}

/** Promotes this region's replica, after it has taken the newest version that any region in reach has. */
async function force(
  dependencies: Dependencies,
  name: string,
  call: PeerCall,
): Promise<peer.Moved.$Properties> {
  const { meta, repositories, links, root, homes, state, replicas } = dependencies;
  const replica = replicas.open(name);
  await replica.copier.run().catch(() => {});
  const copies = await survey(links, name);
  const lost = await homeIn(dependencies, name, copies);
  if (!lost) throw noSuchRepository(name);
  const own = copies.find(({ region }) => region === links.region)!;
  if (lost.region === links.region && own.role === 'home')
    return { oldHome: lost.region, ...versionOf(own.manifest!) };
  requireLost(name, lost, copies);

  const newest = copies
    .filter(({ role }) => role === 'replica')
    .sort((a, b) => (isNewer(a.manifest!, b.manifest!) ? -1 : 1))
    .at(0);
  if (!newest)
    throw new DhtError('replica-not-found', `no region in reach has a whole replica of ${name}`, {
      repository: name,
      advice: `restore the region ${lost.region} from its backup`,
    });
  if (own.role !== 'replica' || isNewer(newest.manifest!, own.manifest!))
    await whileReporting(dependencies, name, call, () => replica.copyFrom(newest.region, newest.manifest!));
  const { repository, snapshot } = await repositories.find(name);
  if (!snapshot?.manifest.home || snapshot.manifest.homeRevision === 0) throw movingError(name);
  // A move that was undone may have left records here. Those of one that the loss has interrupted are current.
  const wasMoving = snapshot.manifest.movingTo === links.region || (await meta.get(keyOf(HANDOVERS, name)));
  if (!wasMoving) await deleteHomeRecords(meta, await repository.id());
  await meta.transact({ expect: [], delete: [keyOf(HANDOVERS, name)] });

  const { term, movingTerm, version } = snapshot.manifest;
  const stateVersion = await root.fence(
    name,
    { ...lost, term: Math.max(lost.term, term, movingTerm) },
    version,
  );
  await state.catchUp(root.region, { stateVersion, isCurrent: true });
  const promoted = await homes.check(name);
  if ('elsewhere' in promoted || !promoted.snapshot) throw movingError(name);
  const notes = notesOn(
    snapshot.manifest,
    lost.region,
    copies,
    snapshot.manifest.pinned.includes(links.region),
  );
  // A push may have followed the promotion already, so the version is that of the replica.
  return { oldHome: lost.region, epoch: promoted.snapshot.manifest.epoch, version, notes, recorded: true };
}

function versionOf({ epoch, version }: Manifest): Pick<Manifest, 'epoch' | 'version'> {
  return { epoch, version };
}

/** A home that is only out of this region's reach would go on taking pushes. */
function requireLost(repository: string, { region }: Hint, copies: RegionCopy[]): void {
  const { role = 'unknown' } = copies.find((copy) => copy.region === region) ?? {};
  const witness =
    role === 'home'
      ? region
      : role === 'unknown' && copies.find(({ links }) => links?.[region] !== undefined)?.region;
  if (!witness) return;
  const evidence = witness === region ? 'it answers' : `the region ${witness} reaches it`;
  throw new DhtError(
    'home-not-lost',
    `the home of ${repository}, the region ${region}, is not lost: ${evidence}`,
    {
      repository,
      region,
      advice: 'move it without --force, which loses nothing',
    },
  );
}

function notesOn(
  { pushChecks, upstream }: Manifest,
  lost: string,
  copies: RegionCopy[],
  isPinned: boolean,
): string[] {
  const silent = copies
    .filter(({ region, role }) => role === 'unknown' && region !== lost)
    .map(({ region }) => region);
  const notes = [
    `If the region ${lost} had later pushes, push them again from a clone. Should it return, it keeps its copy under another name.`,
    silent.length > 0 && `These regions did not answer, and may have a later version: ${silent.join(', ')}.`,
    `Webhooks and LFS locks are not replicated; add them again.`,
    pushChecks.length > 0 &&
      'The endpoints of push checks are not replicated. Each check refuses every push until you remove it and add it again.',
    upstream !== '' && 'The settings of the mirror are not replicated; run "git dht repo mirror" again.',
    !isPinned &&
      'The replica was not pinned, so it has only the LFS objects that were read here; "git lfs push --all" sends the others.',
  ];
  return notes.filter((note) => note !== false);
}

/** Tells the caller each second how much has been copied. */
async function whileReporting(
  { replicas, links }: Dependencies,
  name: string,
  call: PeerCall,
  work: () => Promise<unknown>,
): Promise<void> {
  const { copier } = replicas.open(name);
  const before = copier.receivedBytes;
  const report = (end: string): Promise<void> =>
    call.reply({
      progress: `Copying to the region ${links.region}: ${size(copier.receivedBytes - before)}${end}`,
    });
  const timer = setInterval(() => void report('\r').catch(() => {}), PROGRESS_MS);
  await work().finally(() => clearInterval(timer));
  if (copier.receivedBytes > before) await report(', done.\n');
}
