// Downloads the objects of a ref's old value, and makes a local branch at it.
import { encodeText } from '../../shared/bytes.ts';
import { DhtError, hasCode } from '../../shared/errors.ts';
import { parseObjectId } from '../../shared/git/object.ts';
import { BRANCHES, isValidRefName } from '../../shared/git/ref-name.ts';
import { findGap } from '../git/objects.ts';
import { Quarantine } from '../git/quarantine.ts';
import { listRefs, transact } from '../git/refs.ts';
import { fetchWithGit, type RemoteContext } from '../prefetch/poller/plain-remote.ts';
import type { RunOptions } from '../prefetch/prefetch.ts';
import type { Connection } from '../remote/connection.ts';
import { newExchange } from '../transfer/exchange.ts';
import { download } from '../transfer/negotiation/fetch.ts';

/** A plain remote has no `connection`. */
export type OldValueContext = RemoteContext & RunOptions & { home: string; connection?: Connection };

/** Brings what `ids` reach into the repository, and runs `work` while `git gc` cannot drop it. */
export async function withOldValues(
  ids: string[],
  context: OldValueContext,
  work?: () => Promise<void>,
): Promise<void> {
  const { repository, config, remote, connection, home, signal } = context;
  const wants = ids.map((id) => parseObjectId(id, config.hash));
  if (!(await findGap(repository, config, wants, { signal }))) return work?.();

  await Quarantine.use(repository, home, async (quarantine) => {
    if (connection) {
      const exchange = newExchange(connection.displayUrl, 'fetch', 'git');
      const local = await listRefs(repository, signal);
      await download(wants, { ...context, connection, local, previous: [], quarantine, exchange });
    } else {
      await fetchWithGit(wants, { ...context, quarantine }).catch((error: unknown) => {
        signal.throwIfAborted();
        const message = `this value is not on this machine, and the remote did not send it: ${DhtError.from(error).message}`;
        throw new DhtError('object-not-found', message, { remote: remote.name });
      });
    }
    const gap = await findGap(repository, config, wants, { signal, env: quarantine.env });
    if (gap) throw new DhtError('incomplete-history', `the remote sent an incomplete history: ${gap}`);
    await quarantine.publish();
    await work?.();
  });
}

export async function createBranch(branch: string, id: string, context: OldValueContext): Promise<void> {
  const { repository, signal } = context;
  const name = BRANCHES + encodeText(branch);
  const data = { branch };
  if (!isValidRefName(name) || branch.startsWith('-') || branch === 'HEAD') {
    const message = `"${branch}" is not a valid branch name; see "git help check-ref-format"`;
    throw new DhtError('invalid-ref-name', message, data);
  }
  if ((await listRefs(repository, signal)).has(name))
    throw new DhtError('branch-exists', `the branch ${branch} exists already; choose another name`, data);
  await withOldValues([id], context, async () => {
    const args = ['rev-parse', '--verify', `${id}^{commit}`];
    const commit = await repository.git(args, { signal }).catch((error: unknown) => {
      if (!hasCode(error, 'INTERNAL')) throw error;
      const message = `${id} is not a commit, so a branch cannot point to it`;
      throw new DhtError('invalid-argument', message, { id });
    });
    await transact(repository, [{ name, newId: commit.trim() }], 'git dht: branch from the ref history');
  });
}
