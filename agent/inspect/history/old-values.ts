// Downloads the objects of a ref's old value, and makes a local branch at it.
import { encodeText } from '../../../shared/bytes.ts';
import { DhtError, hasCode } from '../../../shared/errors.ts';
import { parseObjectId, type ObjectId } from '../../../shared/git/object-id.ts';
import { BRANCHES, isValidRefName } from '../../../shared/git/ref-name.ts';
import type { Progress } from '../../client/api.ts';
import { withoutCredentials } from '../../../shared/protocol/git-url.ts';
import type { Connection } from '../../remote/connection.ts';
import { newExchange } from '../../transfer/exchange.ts';
import { fetchWithGit } from '../../prefetch/poller/fetch.ts';
import type { PlainRemote } from '../../prefetch/poller/plain-remote.ts';
import { download } from '../../prefetch/download.ts';
import { findGap } from '../../git/objects.ts';
import { Quarantine } from '../../git/quarantine.ts';
import { listRefs, transact } from '../../git/refs.ts';

export interface OldValueContext extends PlainRemote {
  /** Absent for a plain remote. */
  connection?: Connection;
  home: string;
  signal: AbortSignal;
  onProgress: (progress: Progress) => void;
}

async function downloadValues(
  wants: ObjectId[],
  quarantine: Quarantine,
  context: OldValueContext,
): Promise<void> {
  const { repository, connection, signal } = context;
  if (connection) {
    const exchange = newExchange(withoutCredentials(connection.url), 'fetch', 'git');
    const local = await listRefs(repository, signal);
    return download(wants, { ...context, connection, local, previous: [], quarantine, exchange });
  }
  await fetchWithGit(wants, { ...context, quarantine }).catch((error: unknown) => {
    signal.throwIfAborted();
    const message = `this value is not on this machine, and the remote did not send it: ${DhtError.from(error).message}`;
    throw new DhtError('object-not-found', message, { data: { remote: context.remote.name } });
  });
}

/** Brings what `ids` reach into the repository, and runs `work` while `git gc` cannot drop it. */
export async function withOldValues(
  ids: string[],
  context: OldValueContext,
  work?: () => Promise<void>,
): Promise<void> {
  const { repository, config, home, signal } = context;
  const wants = ids.map((id) => parseObjectId(id, config.hash));
  if (!(await findGap(repository, config, wants, { signal }))) return work?.();

  const quarantine = await Quarantine.open(repository, home);
  try {
    await downloadValues(wants, quarantine, context);
    const gap = await findGap(repository, config, wants, { signal, env: quarantine.env });
    if (gap) throw new DhtError('incomplete-history', `the remote sent an incomplete history: ${gap}`);
    await quarantine.publish();
    await work?.();
  } finally {
    await quarantine.close();
  }
}

export async function createBranch(branch: string, id: string, context: OldValueContext): Promise<void> {
  const { repository, signal } = context;
  const name = BRANCHES + encodeText(branch);
  if (!isValidRefName(name) || branch.startsWith('-') || branch === 'HEAD') {
    throw new DhtError(
      'invalid-ref-name',
      `"${branch}" is not a valid branch name; see "git help check-ref-format"`,
      { data: { branch } },
    );
  }
  if ((await listRefs(repository, signal)).has(name))
    throw new DhtError('branch-exists', `the branch ${branch} exists already; choose another name`, {
      data: { branch },
    });
  await withOldValues([id], context, async () => {
    const commit = await repository
      .git(['rev-parse', '--verify', `${id}^{commit}`], { signal })
      .catch((error: unknown) => {
        throw hasCode(error, 'INTERNAL')
          ? new DhtError('invalid-argument', `${id} is not a commit, so a branch cannot point to it`, {
              data: { id },
            })
          : error;
      });
    await transact(repository, [{ name, newId: commit.trim() }], 'git dht: branch from the ref history');
  });
}
