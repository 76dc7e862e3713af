import { decodeText, shown } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { hashAlgorithm, type ObjectId } from '../../shared/git/object.ts';
import { BRANCHES, isValidRefName, type RefName } from '../../shared/git/ref-name.ts';
import type { MetadataStore } from '../backend/metadata-store.ts';
import type { ReadThroughCache } from '../cache/cache.ts';
import { changeAcceptedObjects } from '../hooks/accepted-objects.ts';
import { changeProtectedRefs } from '../hooks/protected-refs.ts';
import type { MirrorRequest, Mirrors, MirrorSettings } from '../mirror/mirrors.ts';
import { withUpstream } from '../mirror/upstream.ts';
import { verifyWebhook, type WebhookEvent } from '../mirror/webhook.ts';
import type { PushProcessor } from '../push/push.ts';
import * as catalog from '../repository/catalog.ts';
import { setHead } from '../repository/default-branch.ts';
import { repositoryName } from '../repository/name-index.ts';
import { refuseIfMirror, type Identity } from '../repository/ref-transaction.ts';
import type { JobControl } from '../repository/repository.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import type { MirroredLfs } from './lfs/mirrored.ts';
import type { RegionAdministration } from './regions/administration.ts';
import type { RequestContext } from './request-context.ts';
import { parseOptionalId } from './transfers.ts';

const MAX_INTERVAL_SECONDS = 86_400;

interface Restore {
  name: RefName;
  version: number;
  /** The raw id that the ref must have now. It is empty for a ref that does not exist. */
  expectedId: Uint8Array;
  who?: Identity | null;
  signal: AbortSignal;
}

/** Manages repositories: their names, default branches, protected refs, restores and mirroring. */
export class Administration {
  constructor(
    private readonly meta: MetadataStore,
    private readonly pushes: PushProcessor,
    private readonly mirrors: Mirrors,
    private readonly mirroredLfs: MirroredLfs,
    private readonly cache: ReadThroughCache,
    private readonly regions?: RegionAdministration,
  ) {}

  async create(request: RequestContext, objectFormat: string): Promise<void> {
    const hash = hashAlgorithm(objectFormat || 'sha1');
    const seen = (await request.findExactly()) ?? request.emptySnapshot(hash);
    await catalog.createRepository(request.repository, seen);
  }

  /** Lists the repositories that the caller may read. */
  list(request: RequestContext, prefix: string): AsyncIterable<catalog.RepositorySummary> {
    if (this.regions) return this.regions.list(request, prefix);
    return catalog.listRepositories(this.meta, prefix, (name) => request.info.caller.may('read', name));
  }

  async rename({ info, details }: RequestContext, path: string): Promise<void> {
    const newName = (details.newName = repositoryName(path));
    info.caller.require('admin', newName);
    if (this.cache.covers(`/${newName}`)) {
      const message = `${newName} is under a prefix of the node's cache; choose another name`;
      throw new DhtError('invalid-repository-name', message, { path: newName });
    }
    const rename = (): Promise<void> => catalog.renameRepository(this.meta, info.name, newName);
    await (this.regions?.withName(newName, rename) ?? rename());
  }

  delete({ info }: RequestContext): Promise<void> {
    return catalog.deleteRepository(this.meta, info.name);
  }

  /** A branch that does not exist is taken for a mistake, unless it is declared `unborn` or there is no other. */
  async setHead(request: RequestContext, target: RefName, unborn: boolean): Promise<void> {
    const seen = await request.snapshot();
    const ref = shown(target);
    if (!target.startsWith(BRANCHES) || !isValidRefName(target))
      throw new DhtError('ref-not-found', `${ref} cannot be a branch; give a name such as main`, { ref });
    const [anyBranch] = (await seen.refs()).scan(BRANCHES);
    await request.repository.queue.commit(seen, (draft) => {
      refuseIfMirror(draft, 'choose the default branch there');
      if (anyBranch && !unborn && !draft.refs.get(target))
        throw new DhtError('ref-not-found', `there is no branch ${ref}; push it first, or add --unborn`, {
          ref,
        });
      setHead(draft, target, ++draft.version);
    });
    request.details.ref = decodeText(target);
  }

  /** Changes the patterns of protected refs, and returns them all. */
  async protect(request: RequestContext, changes: { add: string[]; remove: string[] }): Promise<string[]> {
    const seen = await request.snapshot();
    return (request.details.patterns = [...(await changeProtectedRefs(request.repository, seen, changes))]);
  }

  /** Changes the objects that are exempt from the checks for unsafe objects, and returns them all. */
  async accept(request: RequestContext, changes: { add: string[]; remove: string[] }): Promise<string[]> {
    const seen = await request.snapshot();
    const ids = await changeAcceptedObjects(request.repository, seen, changes);
    Object.assign(request.details, { accepted: changes.add, unaccepted: changes.remove });
    if (seen.manifest.upstream && changes.add.length > 0)
      await this.mirrors.syncInBackground(request.repository);
    return [...ids];
  }

  /** Sets a ref to its value at `version`, or to the value before if that update deleted it. */
  async restore(request: RequestContext, restore: Restore): Promise<{ id: ObjectId; snapshot: Snapshot }> {
    const { name, version, signal } = restore;
    const seen = await request.snapshot();
    const oldId = parseOptionalId(restore.expectedId, seen.hash);
    const [record] = (await seen.refs()).log(name, version);
    const ref = shown(name);
    const data = { ref, version };
    if (record?.updateIndex !== version) {
      const message = `${ref} has no update with version ${version}; "git dht history" lists them`;
      throw new DhtError('update-not-found', message, data);
    }
    const id = record.entry.newId === seen.hash.zero ? record.entry.oldId : record.entry.newId;
    refuseIfMirror(seen.manifest, `fetch ${id} from the mirror, and push it there as ${ref}`);
    const { refusals, snapshot, notes } = await this.pushes.push(request.repository, {
      snapshot: seen,
      updates: [{ name, oldId, newId: id }],
      atomic: true,
      ...request.pusher(restore.who),
      input: [],
      signal,
      restoredVersion: version,
    });
    const [refusal] = refusals;
    if (refusal !== undefined) {
      const lines = [
        `${ref} was not restored: ${refusal}`,
        ...notes.filter((note) => !refusal.endsWith(note)),
      ];
      throw new DhtError('ref-update-refused', lines.join('\n'), data);
    }
    Object.assign(request.details, { ref: decodeText(name), newId: id });
    return { id, snapshot };
  }

  async startMirror(request: RequestContext, given: MirrorRequest, job: JobControl): Promise<MirrorSettings> {
    const address = this.mirrors.parse(given.upstream);
    request.details.upstream = address.url;
    if (given.intervalSeconds > MAX_INTERVAL_SECONDS) {
      const message = `the interval may be at most ${MAX_INTERVAL_SECONDS} seconds`;
      throw new DhtError('invalid-argument', message, { limit: MAX_INTERVAL_SECONDS });
    }
    // The upstream is read first, so that nothing changes if it cannot be.
    const hash = await withUpstream(address, job.signal, (upstream) => Promise.resolve(upstream.hash));
    const seen = (await request.find()) ?? request.emptySnapshot(hash);
    seen.requireHash(hash);
    return this.mirrors.start({ ...job, repository: request.repository }, seen, given);
  }

  /** Unless told otherwise, it first downloads the LFS objects, for which nobody would ask the upstream afterwards. */
  async stopMirror(request: RequestContext, withoutLfs: boolean, client: JobControl): Promise<void> {
    const seen = await request.snapshot();
    const { repository } = request;
    const donePacks: string[] = [];
    const downloadLfs = async (snapshot: Snapshot): Promise<void> => {
      await this.mirroredLfs.downloadAll({ ...client, repository }, snapshot, donePacks);
      donePacks.push(...snapshot.manifest.packs.map(({ index }) => index));
    };
    await this.mirrors.stop(repository, seen, withoutLfs ? undefined : downloadLfs);
  }

  /** Starts a mirror's sync, if the event's sender has the mirror's secret. */
  async webhook(request: RequestContext, event: WebhookEvent): Promise<void> {
    const settings = (await request.find()) && (await this.mirrors.settings.read(request.repository.knownId));
    await verifyWebhook(event, settings?.webhookSecret);
    void this.mirrors.syncInBackground(request.repository);
  }
}
