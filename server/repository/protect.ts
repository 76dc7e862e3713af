import { encodeText, printable } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { isValidRefName } from '../../shared/git/ref-name.ts';
import type { Repository } from './repository.ts';
import type { Snapshot } from './snapshot.ts';

/** They are in the manifest, which is read for every request. */
const MAX_PATTERNS = 64;

export function checkRefPattern(pattern: string): void {
  if (isValidRefName(encodeText(pattern).replace(/\*$/, 'x/x').replaceAll('*', 'x'))) return;
  const example = 'such as refs/heads/release/*';
  throw new DhtError(
    'invalid-ref-name',
    `"${printable(pattern.slice(0, 200))}" is no pattern of refs, ${example}`,
  );
}

/** Changes the patterns of protected refs, and returns them all. */
export async function protectRefs(
  repository: Repository,
  seen: Snapshot,
  { add, remove }: { add: string[]; remove: string[] },
): Promise<readonly string[]> {
  for (const pattern of add) checkRefPattern(pattern);
  if (add.length + remove.length === 0) return seen.manifest.protectedRefs;
  const { result } = await repository.queue.commit(seen, (draft) => {
    const absent = remove.find((pattern) => !draft.protectedRefs.includes(pattern));
    if (absent !== undefined) {
      throw new DhtError(
        'pattern-not-found',
        `"${printable(absent.slice(0, 200))}" is not a protected pattern; list them to see`,
      );
    }
    const patterns = [...new Set([...draft.protectedRefs, ...add])].filter(
      (pattern) => !remove.includes(pattern),
    );
    if (patterns.length > MAX_PATTERNS)
      throw new DhtError('too-large', `a repository may have ${MAX_PATTERNS} protected patterns; use "*"`);
    return (draft.protectedRefs = patterns.sort());
  });
  return result;
}
