import { mkdir, readFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { writeAtomically } from '../../../platform/atomic-file.ts';
import { removeFolder } from '../../../platform/remove-folder.ts';
import { decodeText } from '../../../shared/bytes.ts';
import { ignoring } from '../../../shared/errors.ts';
import type { ObjectId } from '../../../shared/git/object.ts';
import { TAGS, type RefName } from '../../../shared/git/ref-name.ts';
import { withoutCredentials } from '../../../shared/protocol/git-url.ts';
import type { RefUpdateRecord } from '../../client/history-api.ts';
import { pathKey } from '../../client/paths.ts';
import { mergeBase, readSummaries } from '../../git/objects.ts';
import { trackingName, type LocalRefs } from '../../git/refs.ts';
import type { Remote } from '../../git/remotes.ts';
import type { Repository } from '../../git/repository.ts';
import type { ClusterRefs } from '../../remote/cluster-refs.ts';
import { parseJson } from '../../state/json-file.ts';
import type { PlannedChange } from '../plan.ts';

const FORMAT_VERSION = 1;
const MAX_OBSERVED = 2000;

interface HistoryFile {
  version: number;
  refs: [RefName, ObjectId][];
  /** The newest comes first. */
  updates: RefUpdateRecord[];
}

const folderOf = (home: string, { gitDir }: Repository): string => join(home, 'observed', pathKey(gitDir));

export function discardObservedHistory(home: string, repository: Repository): Promise<void> {
  return removeFolder(folderOf(home, repository));
}

/**
 * A plain remote does not tell the history of its refs, so the agent records the changes that its polls find. One
 * file for each remote holds the last listing and the latest changes. Nothing of it stays in memory.
 */
export class ObservedHistory {
  private readonly path: string;

  constructor(
    home: string,
    readonly repository: Repository,
    readonly remote: Remote,
  ) {
    // The history must survive a change of the token in the URL.
    const key = pathKey(`${remote.name} ${withoutCredentials(remote.url)}`);
    this.path = join(folderOf(home, repository), `${key}.v${FORMAT_VERSION}.json`);
  }

  /** Records how the prefetched refs and the tags differ from the last listing. Their objects must be present. */
  async record(
    listed: ClusterRefs,
    changes: PlannedChange[],
    local: LocalRefs,
    signal: AbortSignal,
  ): Promise<void> {
    const known = await this.read();
    const now = new Map([...listed.refs].flatMap(([name, { id }]) => (id ? [[name, id] as const] : [])));
    const before = new Map(known?.refs ?? now);
    // Without an earlier listing, the user's last fetch gives the old values.
    for (const { name, source } of known ? [] : changes) {
      const fetched = local.get(trackingName(name))?.id;
      if (fetched) before.set(source, fetched);
    }
    const differing = [...new Set([...before.keys(), ...now.keys()])].filter(
      (ref) => before.get(ref) !== now.get(ref),
    );
    if (known && differing.length === 0) return;

    const prefetched = new Set(changes.map(({ source }) => source));
    const moves = differing
      .filter((ref) => prefetched.has(ref) || ref.startsWith(TAGS))
      .slice(0, MAX_OBSERVED)
      .map((ref) => ({ ref, oldId: before.get(ref), newId: now.get(ref) }));
    const commitOf = ({ ref, oldId, newId }: (typeof moves)[0]): ObjectId =>
      listed.refs.get(ref)?.peeled ?? newId ?? oldId!;
    const subjects = await this.subjects(moves.map(commitOf), signal);
    const version = (known?.updates.at(0)?.version ?? 0) + 1;
    const updates: RefUpdateRecord[] = [];
    for (const move of moves) {
      updates.push({
        ...move,
        ref: decodeText(move.ref),
        version,
        kind: await this.kindOf(move, signal),
        who: { name: '', email: '' },
        at: Date.now(),
        action: 'observed',
        subject: subjects.get(commitOf(move)) ?? '',
      });
    }
    const kept = [...updates, ...(known?.updates ?? [])].slice(0, MAX_OBSERVED);
    const contents: HistoryFile = { version: FORMAT_VERSION, refs: [...now], updates: kept };
    await mkdir(dirname(this.path), { recursive: true, mode: 0o700 });
    await writeAtomically(this.path, JSON.stringify(contents));
  }

  /** A damaged file counts as absent, since it must not stop the prefetching. */
  async read(): Promise<HistoryFile | undefined> {
    const text = await readFile(this.path, 'utf8').catch(ignoring('ENOENT'));
    const { refs, updates } = parseJson<HistoryFile>(text) ?? {};
    if (!Array.isArray(refs) || !Array.isArray(updates)) return undefined;
    return { version: FORMAT_VERSION, refs, updates };
  }

  private async kindOf(
    { ref, oldId, newId }: { ref: RefName; oldId?: ObjectId; newId?: ObjectId },
    signal: AbortSignal,
  ): Promise<RefUpdateRecord['kind']> {
    if (!oldId || !newId) return oldId ? 'deleted' : 'created';
    if (ref.startsWith(TAGS)) return 'forced';
    return (await mergeBase(this.repository, [oldId, newId], signal)) === oldId ? 'advanced' : 'forced';
  }

  private async subjects(ids: ObjectId[], signal: AbortSignal): Promise<Map<ObjectId, string>> {
    const flags = ['--no-walk', '--missing=allow-any'];
    const commits = ids.length > 0 ? await readSummaries(this.repository, flags, ids, { signal }) : [];
    return new Map(commits.map(({ id, subject }) => [id, subject]));
  }
}
