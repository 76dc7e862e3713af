import { encodeText, type ByteString } from '../../shared/bytes.ts';
import type { RefName } from '../../shared/git/ref-name.ts';

const BRANCHES = 'refs/heads/';

function matches(parts: ByteString[], name: ByteString): boolean {
  if (parts.length === 1) return name === parts[0];
  if (!name.startsWith(parts[0])) return false;
  let at = parts[0].length;
  for (const part of parts.slice(1, -1)) {
    at = name.indexOf(part, at);
    if (at < 0) return false;
    at += part.length;
  }
  return name.slice(at).endsWith(parts.at(-1)!);
}

/** Tests refs against patterns of branch names. A ref that is not a branch always passes. */
export function branchFilter(patterns: readonly string[]): (ref: RefName) => boolean {
  const split = (pattern: string): ByteString[] => encodeText(pattern).split('*');
  const included = patterns.filter((pattern) => !pattern.startsWith('!')).map(split);
  const excluded = patterns
    .filter((pattern) => pattern.startsWith('!'))
    .map((pattern) => split(pattern.slice(1)));
  return (ref) => {
    if (!ref.startsWith(BRANCHES)) return true;
    const matchesRef = (parts: ByteString[]): boolean => matches(parts, ref.slice(BRANCHES.length));
    return (included.length === 0 || included.some(matchesRef)) && !excluded.some(matchesRef);
  };
}
