// A protected ref can be created and fast-forwarded, but neither forced nor deleted. A protected tag never moves.
import { encodeText, printable } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { isValidRefName, TAGS, type RefName } from '../../shared/git/ref-name.ts';
import { matchesWildcard } from '../../shared/wildcard.ts';
import type { PushCheck } from '../push/push.ts';
import type { Repository } from '../repository/repository.ts';
import type { Snapshot } from '../repository/snapshot.ts';

/** The patterns are in the manifest, which every request reads. */
const MAX_PATTERNS = 64;
const ADVICE = 'an admin can lift that with "git dht repo unprotect"';

/**
 * The check reads the patterns during the commit, so a ref that is protected while a push uploads is safe from that
 * push. A mirror's sync is exempt, because the upstream decides.
 */
export const protectedRefsCheck: PushCheck = ({ request: { mirroring } }) => {
  if (mirroring) return undefined;
  return ({ name, oldId, newId, value, forced }, { protectedRefs, base }) => {
    if (oldId === newId || oldId === base.hash.zero || !isProtected(name, protectedRefs)) return undefined;
    if (name.startsWith(TAGS)) return `the tag is protected, so it cannot change; ${ADVICE}`;
    const losesHistory = forced || value.kind === 'deleted';
    return losesHistory ? `the ref is protected, so it can only move forward; ${ADVICE}` : undefined;
  };
};

export function isProtected(name: RefName, patterns: readonly string[]): boolean {
  return patterns.some((pattern) => matchesWildcard(encodeText(pattern), name));
}

export function checkRefPattern(text: string): void {
  if (isValidRefName(encodeText(text).replace(/\*$/, 'x/x').replaceAll('*', 'x'))) return;
  const pattern = printable(text.slice(0, 200));
  const message = `"${pattern}" is not a ref pattern; use one such as refs/heads/release/*`;
  throw new DhtError('invalid-ref-name', message, { pattern });
}

/** Adds and removes patterns of protected refs, and returns the new list. */
export async function changeProtectedRefs(
  repository: Repository,
  seen: Snapshot,
  { add, remove }: { add: string[]; remove: string[] },
): Promise<readonly string[]> {
  for (const pattern of add) checkRefPattern(pattern);
  if (add.length + remove.length === 0) return seen.manifest.protectedRefs;
  const { result } = await repository.queue.commit(seen, (draft) => {
    const absent = remove.find((pattern) => !draft.protectedRefs.includes(pattern));
    if (absent !== undefined) {
      const pattern = printable(absent.slice(0, 200));
      const message = `"${pattern}" is not a protected pattern; "git dht repo protect URL" lists them`;
      throw new DhtError('pattern-not-found', message, { pattern });
    }
    const patterns = new Set([...draft.protectedRefs, ...add]);
    for (const pattern of remove) patterns.delete(pattern);
    if (patterns.size > MAX_PATTERNS) {
      const message = `a repository may have at most ${MAX_PATTERNS} protected patterns; combine some with "*"`;
      throw new DhtError('too-large', message, { limit: MAX_PATTERNS });
    }
    return (draft.protectedRefs = [...patterns].sort());
  });
  return result;
}
