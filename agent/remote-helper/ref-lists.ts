import type { ByteString } from '../../shared/bytes.ts';
import { RefQuery } from '../../shared/protocol/v2.ts';
import type { ClusterRefs } from '../remote/cluster-refs.ts';

/** The answer to `ls-refs`. */
export function* listForFetch({ refs }: ClusterRefs, args: ByteString[]): Generator<ByteString> {
  const query = new RefQuery(args);
  for (const prefix of query.prefixes) {
    for (const [name, ref] of refs.entries(prefix)) {
      const line = query.line(name, ref.symref ? refs.get(ref.symref) : ref, ref.symref);
      if (line) yield line;
    }
  }
}

/** The answer to `list for-push`. */
export function listForPush({ refs, hash }: ClusterRefs): ByteString[] {
  const lines = [...refs].flatMap(([name, { id }]) => (id && name !== 'HEAD' ? `${id} ${name}` : []));
  return [`:object-format ${hash.name}`, ...lines];
}
