// The read API's list of refs.
import type { ByteString } from '../../../shared/bytes.ts';
import type { ObjectId } from '../../../shared/git/object.ts';
import type { RefName } from '../../../shared/git/ref-name.ts';
import type { RefValue } from '../../../shared/reftable/records.ts';
import { resolveRef, type Snapshot } from '../../repository/snapshot.ts';
import type { Answer, PageQuery } from './answer.ts';
import { decodeToken, encodeToken } from './page-token.ts';

export interface ListedRef {
  name: RefName;
  /** A symbolic ref to a branch without commits has none. */
  id?: ObjectId;
  /** What an annotated tag leads to. */
  peeled?: ObjectId;
  /** What a symbolic ref names. */
  target?: RefName;
}

export interface RefList {
  objectFormat: string;
  head: ListedRef;
  refs: ListedRef[];
  next?: string;
}

export async function listRefs(
  snapshot: Snapshot,
  { prefix, limit, page }: PageQuery & { prefix: ByteString },
): Promise<Answer<RefList>> {
  const stack = await snapshot.refs();
  const describe = (name: RefName, value: RefValue | undefined): ListedRef => {
    const { id, peeled } = resolveRef(stack, value) ?? {};
    return { name, id, peeled, target: value?.kind === 'symref' ? value.target : undefined };
  };
  const list: RefList = {
    objectFormat: snapshot.hash.name,
    head: describe('HEAD', stack.get('HEAD')?.value),
    refs: [],
  };
  const from = page === undefined ? '' : decodeToken(`refs ${prefix}`, page).bytes;
  for (const { name, value } of stack.scan(prefix, from)) {
    if (name === 'HEAD' || snapshot.hides(name)) continue;
    if (list.refs.length === limit) {
      list.next = encodeToken(`refs ${prefix}`, name);
      break;
    }
    list.refs.push(describe(name, value));
  }
  return { identity: [JSON.stringify(list)], isFixed: false, load: () => Promise.resolve(list) };
}
