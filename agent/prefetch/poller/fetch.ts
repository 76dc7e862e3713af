import type { ObjectId } from '../../../shared/git/object-id.ts';
import { parseProgress } from '../../git/progress.ts';
import { describePacks } from './local-packs.ts';
import type { DownloadStep, RunOptions } from '../prefetch.ts';
import { toLines } from '../../git/run.ts';
import { presentObjects } from '../../git/objects.ts';
import type { Quarantine } from '../../git/quarantine.ts';
import type { Setting } from '../../credentials/unattended.ts';
import { runAgainstRemote, type PlainRemote } from './plain-remote.ts';

const SILENCE_MS = 300_000;
/** With these flags, and object ids as its refspecs, `git fetch` writes objects and nothing else. */
const OBJECTS_ONLY = [
  '--refmap=',
  '--no-tags',
  '--no-prune',
  '--no-write-fetch-head',
  '--no-write-commit-graph',
  '--no-recurse-submodules',
  '--no-auto-gc',
];

type GitFetch = PlainRemote & RunOptions & { quarantine: Quarantine };

/** Fetches what `wants` reach into the quarantine. Returns the size of all that the quarantine then holds. */
export async function fetchWithGit(
  wants: ObjectId[],
  context: GitFetch,
): Promise<{ objects: number; bytes: number }> {
  const { config, remote, quarantine, signal, onProgress } = context;
  const settings: Setting[] = [
    ['fetch.unpackLimit', '1'],
    [`remote.${remote.name}.followRemoteHEAD`, 'never'],
  ];
  // Fetching a bundle would write refs under refs/bundles/.
  if (config.get('fetch.bundleuri')) settings.push(['fetch.bundleURI', '']);
  await runAgainstRemote(context, ['fetch', ...OBJECTS_ONLY, '--progress', '--stdin'], {
    settings,
    input: toLines(wants),
    env: quarantine.env,
    signal,
    silenceMs: SILENCE_MS,
    onStderr(text) {
      for (const progress of parseProgress(text)) onProgress?.(progress);
    },
  });
  const packs = await describePacks(await quarantine.adoptFetched(signal));
  return {
    objects: packs.reduce((sum, { objects }) => sum + objects, 0),
    bytes: packs.reduce((sum, { bytes }) => sum + bytes, 0),
  };
}

/** Downloads for a prefetch: first `wants`, then the annotated tags that turn out to point into their history. */
export async function downloadWithGit(wants: ObjectId[], context: GitFetch & DownloadStep): Promise<void> {
  const { repository, plan, quarantine, exchange, signal } = context;
  let total = await fetchWithGit(wants, context);
  const ids = plan.tags.flatMap(({ id, follows }) => (follows ? [id, follows] : []));
  const present = await presentObjects(repository, ids, { signal, env: quarantine.env });
  const tags = plan.tags.flatMap(({ id, follows }) =>
    follows && present.has(follows) && !present.has(id) ? id : [],
  );
  if (tags.length > 0) total = await fetchWithGit(tags, context);
  exchange.objects = total.objects;
  exchange.bytesReceived = total.bytes;
}
