import { createHash } from 'node:crypto';
import type { ByteString } from '../../../shared/bytes.ts';
import { hashAlgorithm, type HashAlgorithm } from '../../../shared/git/object-id.ts';
import { isValidRefName, TAGS, type RefName } from '../../../shared/git/ref-name.ts';
import { ClusterRefs, MAX_INVALID } from '../../remote/cluster-refs.ts';
import { RefMap, type ClusterRef } from '../../remote/ref-map.ts';
import { POLLS } from '../slots.ts';
import { fromLines } from '../../git/run.ts';
import type { Remote } from '../../git/remotes.ts';
import { askRemote, type PlainRemote } from './remote-git.ts';

const SILENCE_MS = 60_000;

/** What a plain remote said of its refs. */
export interface Listing {
  output: ByteString;
  /** Equal for equal answers. */
  digest: string;
  milliseconds: number;
}

/** Spares the remote its other refs, of which a host may have one or two for each pull request. */
function narrowing({ refspecs, tags }: Remote): string[] {
  const sources = refspecs.filter(({ negative }) => !negative).map(({ source }) => source);
  if (!sources.every((source) => /^refs\/(heads|tags)\//.test(source))) return [];
  const withTags = tags !== 'none' || sources.some((source) => source.startsWith(TAGS));
  return withTags ? ['--heads', '--tags'] : ['--heads'];
}

export function listRemote(target: PlainRemote, signal: AbortSignal): Promise<Listing> {
  return POLLS.use(signal, async () => {
    const args = ['ls-remote', ...narrowing(target.remote)];
    const answer = await askRemote(target, args, { signal, silenceMs: SILENCE_MS });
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
