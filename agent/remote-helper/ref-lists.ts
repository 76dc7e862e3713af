import type { ByteString } from '../../shared/bytes.ts';
import { RefQuery } from '../../shared/git/protocol-v2.ts';
import type { ClusterRefs } from '../cluster/cluster-refs.ts';

/** The answer to `ls-refs`. */
export function listForFetch({ refs }: ClusterRefs, args: ByteString[]): ByteString[] {
  const query = new RefQuery(args);
  const { prefixes } = query;
  const lines: ByteString[] = [];
  let at = 0;
  for (const name of [...refs.keys()].sort()) {
    while (at < prefixes.length && prefixes[at] < name && !name.startsWith(prefixes[at])) at++;
    if (at === prefixes.length) break;
    if (!name.startsWith(prefixes[at])) continue;
    const ref = refs.get(name);
    const line = query.line(name, ref?.symref ? refs.get(ref.symref) : ref, ref?.symref);
    if (line) lines.push(line);
  }
  return lines;
}

/** The answer to `list for-push`. */
export function listForPush({ refs, hash }: ClusterRefs): ByteString[] {
  const lines = [...refs.keys()].sort().flatMap((name) => {
    const id = refs.get(name)?.id;
    return id && name !== 'HEAD' ? `${id} ${name}` : [];
  });
  return [`:object-format ${hash.name}`, ...lines];
}
