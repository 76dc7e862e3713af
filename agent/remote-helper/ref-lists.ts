import type { ByteString } from '../../shared/bytes.ts';
import { RefQuery } from '../../shared/git/protocol-v2.ts';
import type { ClusterRefs } from '../cluster/cluster-refs.ts';

/** The answer to `ls-refs`. */
export function* listForFetch({ refs, names }: ClusterRefs, args: ByteString[]): Generator<ByteString> {
  const query = new RefQuery(args);
  for (const prefix of query.prefixes) {
    for (let at = firstFrom(names, prefix); at < names.length && names[at].startsWith(prefix); at++) {
      const ref = refs.get(names[at]);
      const line = query.line(names[at], ref?.symref ? refs.get(ref.symref) : ref, ref?.symref);
      if (line) yield line;
    }
  }
}

function firstFrom(names: readonly ByteString[], name: ByteString): number {
  let [low, high] = [0, names.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (names[middle] < name) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** The answer to `list for-push`. */
export function listForPush({ refs, names, hash }: ClusterRefs): ByteString[] {
  const lines = names.flatMap((name) => {
    const id = refs.get(name)?.id;
    return id && name !== 'HEAD' ? `${id} ${name}` : [];
  });
  return [`:object-format ${hash.name}`, ...lines];
}
