import { shown } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { BRANCHES, type RefName } from '../../shared/git/ref-name.ts';
import { refuseIfMirror } from './ref-transaction.ts';
import type { Repository } from './repository.ts';
import type { Snapshot } from './snapshot.ts';

export async function setHead(repository: Repository, seen: Snapshot, target: RefName): Promise<void> {
  await repository.queue.commit(seen, (draft) => {
    refuseIfMirror(draft, 'choose the default branch there');
    if (!target.startsWith(BRANCHES) || !draft.refs.get(target)) {
      throw new DhtError('ref-not-found', `there is no branch ${shown(target)}; push it first`);
    }
    draft.refs.set({ name: 'HEAD', updateIndex: ++draft.version, value: { kind: 'symref', target } });
  });
}
