// A plain remote keeps no history that it would tell, so the agent writes down the changes that it sees.
import { mkdir, readFile, rename, rm, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { decodeText } from '../../../shared/bytes.ts';
import { DhtError, hasCode } from '../../../shared/errors.ts';
import { hashAlgorithm, type ObjectId } from '../../../shared/git/object-id.ts';
import { BRANCHES, TAGS, type RefName } from '../../../shared/git/ref-name.ts';
import { mergeBase } from '../incoming/commits.ts';
import type { Params, Result } from '../../client/api.ts';
import type { RefUpdateRecord } from '../../client/history-api.ts';
import { pathKey } from '../../client/paths.ts';
import { withoutCredentials } from '../../../shared/protocol/repository-url.ts';
import { ClusterRefs } from '../../remote/cluster-refs.ts';
import { RefMap } from '../../remote/ref-map.ts';
import type { PlannedChange } from '../../prefetch/plan.ts';
import { fromLines, toLines } from '../../git/run.ts';
import { trackingName, type LocalRefs } from '../../git/refs.ts';
import { trackingPrefix, type Remote } from '../../git/remotes.ts';
import type { Repository } from '../../git/repository.ts';
import { searchRefs } from './ref-search.ts';

const FORMAT_VERSION = 1;
const MAX_OBSERVED = 2000;
const MAX_SUBJECT = 200;
const MAX_PAGE = 1000;

interface Contents {
  version: number;
  refs: [RefName, ObjectId][];
  /** Newest first. */
  updates: RefUpdateRecord[];
}

const folderOf = (home: string, { gitDir }: Repository): string => join(home, 'observed', pathKey(gitDir));

/** The refs of one plain remote as last seen, and their latest changes. Nothing of it stays in memory. */
export class ObservedHistory {
  private readonly path: string;

  static discard(home: string, repository: Repository): Promise<void> {
    return rm(folderOf(home, repository), { recursive: true, force: true });
  }

  constructor(
    home: string,
    private readonly repository: Repository,
    private readonly remote: Remote,
  ) {
    // A new token in the URL leads to the same repository.
    const key = pathKey(`${remote.name} ${withoutCredentials(remote.url)}`);
    this.path = join(folderOf(home, repository), `${key}.v${FORMAT_VERSION}.json`);
  }

  /** Records how the prefetched refs and the tags differ from the last listing. Their objects must be present. */
  async observe(
    listed: ClusterRefs,
    changes: PlannedChange[],
    local: LocalRefs,
    signal: AbortSignal,
  ): Promise<void> {
    const known = await this.read();
    const now = new Map([...listed.refs].flatMap(([name, { id }]) => (id ? [[name, id] as const] : [])));
    const before = new Map(known?.refs ?? now);
    // At first sight, the user's last fetch is the earlier observation.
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
    const contents: Contents = {
      version: FORMAT_VERSION,
      refs: [...now],
      updates: [...updates, ...(known?.updates ?? [])].slice(0, MAX_OBSERVED),
    };
    await mkdir(dirname(this.path), { recursive: true, mode: 0o700 });
    await writeFile(`${this.path}.new`, JSON.stringify(contents));
    await rename(`${this.path}.new`, this.path);
  }

  async refs(params: Params<'clusterRefs'>): Promise<Result<'clusterRefs'>> {
    const refs = new Map<RefName, { id?: ObjectId; symref?: RefName }>(
      (await this.read())?.refs.map(([name, id]) => [name, { id }]),
    );
    const tracking = trackingPrefix(this.remote.name);
    const head = await this.repository
      .git(['symbolic-ref', '--quiet', '--', decodeText(`${tracking}HEAD`)])
      .catch(() => '');
    const branches = [head.slice(tracking.length, -1), 'main', 'master'].map((name) => BRANCHES + name);
    refs.set('HEAD', { symref: branches.find((name) => refs.has(name)) });
    return searchRefs(
      new ClusterRefs({ epoch: '', version: 0 }, hashAlgorithm('sha1'), RefMap.of(refs), [], 0),
      params,
    );
  }

  async page({ ref, search = '', page, limit = 100 }: Params<'history'>): Promise<Result<'history'>> {
    const { refs = [], updates: all = [] } = (await this.read()) ?? {};
    const names = new Set([...refs.map(([name]) => decodeText(name)), ...all.map((update) => update.ref)]);
    const name = ref === undefined ? undefined : this.expand(ref, names);
    const matching = all.filter(
      (update) =>
        update.ref === (name ?? update.ref) && update.ref.toLowerCase().includes(search.toLowerCase()),
    );
    const token = (update: RefUpdateRecord): string => `${update.version}.${pathKey(update.ref)}`;
    const start = page ? matching.findIndex((update) => token(update) === page) : 0;
    if (start < 0)
      throw new DhtError(
        'invalid-page-token',
        'the page token is not, or no longer, valid; begin without one',
      );
    const end = start + Math.max(1, Math.min(limit, MAX_PAGE));
    const next = matching.at(end);
    return { updates: matching.slice(start, end), nextPage: next && token(next), observed: true };
  }

  private expand(name: string, known: Set<string>): string {
    const found = ['', BRANCHES, TAGS, 'refs/']
      .map((prefix) => prefix + name)
      .filter((ref) => known.has(ref));
    if (found.length === 1) return found[0];
    throw found.length === 0
      ? new DhtError(
          'ref-not-found',
          `the agent has seen no ref "${name}" on ${this.remote.name}; name it as the remote does, such as main`,
        )
      : new DhtError('ambiguous-ref', `"${name}" may mean ${found.join(' or ')}; give the full name`);
  }

  /** A damaged file counts as none, since it must not stop the prefetching. */
  private async read(): Promise<Contents | undefined> {
    try {
      const contents = JSON.parse(await readFile(this.path, 'utf8')) as Contents | null;
      return Array.isArray(contents?.refs) && Array.isArray(contents.updates) ? contents : undefined;
    } catch (error) {
      if (error instanceof SyntaxError || hasCode(error, 'ENOENT')) return undefined;
      throw error;
    }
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
    if (ids.length === 0) return new Map();
    const flags =
      '--no-walk --ignore-missing --missing=allow-any --no-commit-header --encoding=UTF-8 --stdin';
    const args = ['rev-list', ...flags.split(' '), '--format=%H%x00%s'];
    const lines = fromLines(await this.repository.git(args, { input: toLines(ids), signal }));
    return new Map(
      lines
        .map((line) => line.split('\0'))
        .map(([id, subject = '']) => [id, decodeText(subject).slice(0, MAX_SUBJECT)]),
    );
  }
}
