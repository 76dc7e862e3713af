import { createHash } from 'node:crypto';
import type { ByteString } from '../../../shared/bytes.ts';
import { hashAlgorithm, type HashAlgorithm } from '../../../shared/git/object-id.ts';
import { isValidRefName, TAGS, type RefName } from '../../../shared/git/ref-name.ts';
import { ClusterRefs, MAX_INVALID } from '../../remote/cluster-refs.ts';
import { RefMap, type ClusterRef } from '../../remote/ref-map.ts';
import { POLLS } from '../slots.ts';
import { fromLines } from '../../git/run.ts';
import type { Remote } from '../../git/remotes.ts';
import { runAgainstRemote, type PlainRemote } from './plain-remote.ts';

const SILENCE_MS = 60_000;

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

export function listRemote(target: PlainRemote, signal: AbortSignal): Promise<Listing> {
  return POLLS.use(signal, async () => {
    const args = ['ls-remote', ...filterFlags(target.remote)];
    const answer = await runAgainstRemote(target, args, { signal, silenceMs: SILENCE_MS });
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
