// HEAD, which names the branch that a clone checks out. As in Git, that branch need not exist yet.
import { BRANCHES, type RefName } from '../../shared/git/ref-name.ts';
import type { Draft } from './draft.ts';

export const MAIN = `${BRANCHES}main`;
const MASTER = `${BRANCHES}master`;

export function defaultBranch({ refs }: Draft): RefName | undefined {
  const head = refs.get('HEAD');
  return head?.kind === 'symref' ? head.target : undefined;
}

export function setHead({ refs }: Draft, target: RefName, updateIndex: number): void {
  refs.set({ name: 'HEAD', updateIndex, value: { kind: 'symref', target } });
}

/**
 * The branch that HEAD is to name after a transaction has `written` some refs. In a repository that a push has created, the
 * first push of a branch chooses it, and so does a mirror's upstream that does not name one. Otherwise it stays, except that `master` takes
 * the place of a `main` that nobody has chosen or pushed: Git itself has both as its default.
 */
export function chooseDefaultBranch(draft: Draft, written: RefName[], mirroring: boolean): RefName {
  const { refs } = draft;
  const current = defaultBranch(draft);
  if (current && refs.get(current)) return current;
  const branches = written.filter((name) => name.startsWith(BRANCHES) && refs.get(name));
  const neverChosen = current === MAIN && refs.record('HEAD')?.updateIndex === 1;
  const wasCreatedByTags = neverChosen && refs.hasRefFrom(1);
  if (current && !mirroring && !wasCreatedByTags)
    return neverChosen && branches.includes(MASTER) ? MASTER : current;
  return [MAIN, MASTER].find((name) => branches.includes(name)) ?? branches.at(0) ?? current ?? MAIN;
}
