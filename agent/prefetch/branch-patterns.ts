import { encodeText } from '../../shared/bytes.ts';
import { BRANCHES, type RefName } from '../../shared/git/ref-name.ts';
import { matchesWildcard } from '../../shared/wildcard.ts';

/** Tests refs against patterns of branch names, short or full. A ref that is not a branch always passes. */
export function branchFilter(patterns: readonly string[]): (ref: RefName) => boolean {
  const short = patterns.map((pattern) => pattern.replace(/^(!?)refs\/heads\//, '$1'));
  const included = short.filter((pattern) => !pattern.startsWith('!')).map(encodeText);
  const excluded = short
    .filter((pattern) => pattern.startsWith('!'))
    .map((pattern) => encodeText(pattern.slice(1)));
  return (ref) => {
    if (!ref.startsWith(BRANCHES)) return true;
    const matches = (pattern: string): boolean => matchesWildcard(pattern, ref.slice(BRANCHES.length));
    return (included.length === 0 || included.some(matches)) && !excluded.some(matches);
  };
}
