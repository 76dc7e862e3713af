// The two git commands of a poller: `ls-remote` for the refs, and `fetch` for the objects.
import { createHash } from 'node:crypto';
import type { ByteString } from '../../../shared/bytes.ts';
import { hashAlgorithm, type HashAlgorithm, type ObjectId } from '../../../shared/git/object-id.ts';
import { isValidRefName, TAGS, type RefName } from '../../../shared/git/ref-name.ts';
import type { Setting } from '../../credentials/unattended.ts';
import { presentObjects } from '../../git/objects.ts';
import type { Quarantine } from '../../git/quarantine.ts';
import type { Remote } from '../../git/remotes.ts';
import { fromLines, parseProgress, toLines } from '../../git/run.ts';
import { ClusterRefs, MAX_INVALID } from '../../remote/cluster-refs.ts';
import { RefMap, type ClusterRef } from '../../remote/ref-map.ts';
import type { DownloadStep, RunOptions } from '../prefetch.ts';
import { POLLS } from '../slots.ts';
import { describePacks } from './local-packs.ts';
import { runAgainstRemote, type RemoteContext } from './plain-remote.ts';

const LIST_TIMEOUT_MS = 60_000;
const FETCH_TIMEOUT_MS = 300_000;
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

/** The output of `git ls-remote` for a plain remote. */
export interface Listing {
  output: ByteString;
  /** A hash of `output`, to tell whether the remote has changed. */
  digest: string;
  milliseconds: number;
}

/** The flags that leave out unneeded refs, of which a host may have one or two for each pull request. */
function filterFlags({ refspecs, tags }: Remote): string[] {
  const sources = refspecs.filter(({ negative }) => !negative).map(({ source }) => source);
  if (!sources.every((source) => /^refs\/(heads|tags)\//.test(source))) return [];
  const withTags = tags !== 'none' || sources.some((source) => source.startsWith(TAGS));
  return withTags ? ['--heads', '--tags'] : ['--heads'];
}

export function listRemote(target: RemoteContext, signal: AbortSignal): Promise<Listing> {
  return POLLS.use(signal, async () => {
    const args = ['ls-remote', ...filterFlags(target.remote)];
    const answer = await runAgainstRemote(target, args, { signal, silenceMs: LIST_TIMEOUT_MS });
    return { ...answer, digest: createHash('sha256').update(answer.output, 'latin1').digest('hex') };
  });
}

/** `hash` is the object format to assume if there is no ref. */
export function parseListing({ output }: Listing, hash: HashAlgorithm): ClusterRefs {
  const refs = new Map<RefName, ClusterRef>();
  const invalid: ByteString[] = [];
  for (const line of fromLines(output)) {
    const [, id, name, peeled] = /^([0-9a-f]{40}|[0-9a-f]{64})\t(.*?)(\^\{\})?$/s.exec(line) ?? [];
    if (!id) continue;
    hash = hashAlgorithm(id.length === 40 ? 'sha1' : 'sha256');
    if (name === 'HEAD' || isValidRefName(name))
      refs.set(name, { ...refs.get(name), [peeled ? 'peeled' : 'id']: id });
    else if (invalid.length < MAX_INVALID) invalid.push(name);
  }
  return new ClusterRefs({ epoch: '', version: 0 }, hash, RefMap.of(refs), invalid, output.length);
}

type GitFetch = RemoteContext & RunOptions & { quarantine: Quarantine };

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
    silenceMs: FETCH_TIMEOUT_MS,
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
