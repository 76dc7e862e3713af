// Chooses where a clone's objects come from.
import { DhtError } from '../../../shared/errors.ts';
import type { ObjectId } from '../../../shared/git/object-id.ts';
import { withoutCredentials } from '../../../shared/protocol/repository-url.ts';
import type { CacheEntry } from '../../pack-cache/entry.ts';
import { hashOf, listPacks, type ListedPack, type Listing } from '../../pack-cache/listing.ts';
import { MAX_RESTARTS } from '../../pack-cache/machine-packs.ts';
import { Attempt, type CloneDownload } from './attempt.ts';

/** These would end a plain fetch too. Any other failure of a cached pack is only a reason to do without it. */
const FINAL = ['CANCELLED', 'UNAVAILABLE', 'UNAUTHENTICATED', 'FORBIDDEN'];

/** Puts all that `wants` reach into a new repository, and proves it. */
export async function getCloneObjects(wants: ObjectId[], context: CloneDownload): Promise<void> {
  const { connection, packs, signal } = context;
  context.exchange.wants = wants;
  for (let restarts = 0; restarts <= MAX_RESTARTS; restarts++) {
    try {
      if (await fromCachedPack(wants, await listPacks(connection, signal), context)) return;
      break;
    } catch (error) {
      const { code, message } = DhtError.from(error);
      if (signal.aborted || FINAL.includes(code)) throw error;
      packs.log(`${withoutCredentials(connection.url)}: a clone gave up the cached pack: ${message}`);
      if (code !== 'NOT_FOUND') break;
    }
  }
  await Attempt.run(context, async (attempt) => {
    await attempt.fetchRest(wants, []);
    return true;
  });
}

/** False if no cached pack can serve. */
async function fromCachedPack(wants: ObjectId[], listing: Listing, context: CloneDownload): Promise<boolean> {
  const { packs, config } = context;
  const current = listing.cached.find(
    ({ facts, servesClones }) => servesClones && hashOf(facts) === config.hash,
  );
  const earlier = earlierPack(listing, current, context);
  if (earlier && (await fromEarlier(wants, earlier, context))) return true;
  if (!current) return false;

  return Attempt.run(context, async (attempt) => {
    const onReceived = (bytes: number): void => void (context.exchange.bytesReceived += bytes);
    try {
      await packs.use(current, { ...context, onReceived }, (entry) => attempt.takeFromCache(entry));
    } catch (error) {
      if (DhtError.from(error).code !== 'LIMIT') throw error;
      await attempt.takeFromCluster(current);
    }
    await attempt.fetchRest(wants, current.facts.tips);
    return true;
  });
}

/** A pack of this machine that the cluster has replaced, if it may spare more than it leaves to fetch. */
function earlierPack(
  { cached }: Listing,
  current: ListedPack | undefined,
  { packs: { cache }, connection, config }: CloneDownload,
): CacheEntry | undefined {
  if (current && cache.get(current.facts.id)?.complete) return undefined;
  return cache
    .list()
    .find(
      ({ facts, state, complete }) =>
        facts.url === withoutCredentials(connection.url) &&
        hashOf(facts) === config.hash &&
        complete &&
        !state.outdated &&
        !cached.some((listed) => listed.facts.id === facts.id) &&
        facts.bytes * 2 >= (current?.facts.bytes ?? 0),
    );
}

/** False if the pack is damaged, or holds history that a clone should not get, such as what a force push removed. */
function fromEarlier(wants: ObjectId[], { facts }: CacheEntry, context: CloneDownload): Promise<boolean> {
  const { packs } = context;
  return Attempt.run(context, (attempt) =>
    packs.cache.hold(facts, async (entry) => {
      if (!(await packs.check(entry, context))) return false;
      await attempt.takeFromCache(entry);
      await attempt.fetchRest(wants, facts.tips);
      const reached = await attempt.reaches(wants, facts.tips);
      if (!reached) entry.update({ outdated: true });
      return reached;
    }),
  );
}
