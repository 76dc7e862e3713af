// Who may write which refs. A restriction has a pattern of refs, and the names that may create, move or delete them.
import { encodeText, printable } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { matchesWildcard } from '../../shared/wildcard.ts';
import type { PushCheck } from '../push/push.ts';
import type { RefRestriction } from '../repository/manifest.ts';
import { checkRefPattern } from './protected-refs.ts';

/** The restrictions are in the manifest, which every request reads. */
const MAX_RESTRICTIONS = 64;
const MAX_RESTRICTION_BYTES = 16 * 1024;

/**
 * Each restriction that matches a ref must allow the name of the pusher's credential. The check reads them during
 * the commit, so one that is added while a push uploads holds for that push. A mirror's sync is exempt.
 */
export const restrictionsCheck: PushCheck = ({ request: { mirroring, credential } }) => {
  if (mirroring) return undefined;
  const allows = ({ names }: RefRestriction): boolean =>
    credential !== undefined && names.some((name) => matchesWildcard(name, credential.name));
  return ({ name, oldId, newId }, { restrictions }) => {
    if (oldId === newId) return undefined;
    const broken = restrictions.find(
      (each) => matchesWildcard(encodeText(each.pattern), name) && !allows(each),
    );
    if (!broken) return undefined;
    const problem = credential
      ? `"${printable(credential.name)}" may not write ${broken.pattern}`
      : `only named users may write ${broken.pattern}, and a node without tokens knows no names`;
    return `${problem}; push to another ref, or ask an admin to change "git dht repo restrict"`;
  };
};

/** Returns the list with a new restriction, which replaces one that has the same pattern. */
export function withRestriction(
  restrictions: readonly RefRestriction[],
  { pattern, names }: RefRestriction,
): RefRestriction[] {
  checkRefPattern(pattern);
  if (names.length === 0)
    throw new DhtError('invalid-argument', 'a restriction needs at least one name that may write the refs');
  const invalid = names.find((name) => name.trim() === '' || printable(name) !== name);
  if (invalid !== undefined) {
    const message = `"${printable(invalid.slice(0, 200))}" is not a name; use one that the ref history shows`;
    throw new DhtError('invalid-argument', message);
  }
  const others = restrictions.filter((each) => each.pattern !== pattern);
  const all = [...others, { pattern, names: [...new Set(names)] }];
  if (all.length > MAX_RESTRICTIONS || Buffer.byteLength(JSON.stringify(all)) > MAX_RESTRICTION_BYTES) {
    const problem = `a repository may have at most ${MAX_RESTRICTIONS} restrictions, of ${MAX_RESTRICTION_BYTES / 1024} KiB in all`;
    throw new DhtError('too-large', problem, { limit: MAX_RESTRICTIONS, advice: 'combine some with "*"' });
  }
  return all.sort((a, b) => (a.pattern < b.pattern ? -1 : 1));
}

export function withoutRestrictions(
  restrictions: readonly RefRestriction[],
  patterns: readonly string[],
): RefRestriction[] {
  const absent = patterns.find((pattern) => !restrictions.some((each) => each.pattern === pattern));
  if (absent === undefined) return restrictions.filter(({ pattern }) => !patterns.includes(pattern));
  const pattern = printable(absent.slice(0, 200));
  const message = `"${pattern}" is not a restricted pattern; "git dht repo restrict URL" lists them`;
  throw new DhtError('pattern-not-found', message, { pattern });
}
