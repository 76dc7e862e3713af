// Turns one update of a ref into a request with the shape of GitHub's push event. docs/webhooks.md lists the differences.
import { createHash } from 'node:crypto';
import { decodeText } from '../../../shared/bytes.ts';
import { COMMIT, type ObjectId } from '../../../shared/git/object.ts';
import { BRANCHES, TAGS } from '../../../shared/git/ref-name.ts';
import type { Position } from '../../../shared/graph/object-graph.ts';
import type { LiveLog } from '../../../shared/reftable/records.ts';
import { VERSION } from '../../../shared/version.ts';
import type { Read } from '../../browse/read.ts';
import { bytesIn } from '../../odb/object-database.ts';
import { MAIN } from '../../repository/default-branch.ts';
import { sequenceOf } from '../../repository/name-index.ts';
import { FORCED } from '../../repository/ref-transaction.ts';
import type { Snapshot } from '../../repository/snapshot.ts';
import { signatureHeaders, type EndpointRequest } from '../endpoint-client.ts';
import { CommitDescriber, type CommitDescription } from './commits.ts';
import type { Webhook } from './records.ts';

/** GitHub links to these resources of its API, and strict parsers require the links. Here each leads to the repository. */
const REPOSITORY_LINKS = `archive assignees blobs branches collaborators comments commits compare contents contributors
  deployments downloads events forks git_commits git_refs git_tags hooks issue_comment issue_events issues keys labels
  languages merges milestones notifications pulls releases stargazers statuses subscribers subscription tags teams trees`;
const USER_LINKS =
  'avatar events followers following gists html organizations received_events repos starred subscriptions';

/** The URLs at which clients reach the cluster, as far as the operator has given them. */
export interface PublicUrls {
  publicUrl?: string;
  sshUrl?: string;
}

interface EventSource {
  hook: Webhook;
  repositoryId: string;
  /** Any snapshot that has the update in its history. */
  snapshot: Snapshot;
  update: LiveLog;
  urls: PublicUrls;
}

/**
 * A UUID that is the same for each attempt, on any node and in a copy of the stores. It covers the new value, because a
 * restored backup gives its versions to other updates.
 */
export function deliveryId(hook: Webhook, { updateIndex, name, entry }: LiveLog): string {
  const hex = createHash('sha256')
    .update(`${hook.id} ${updateIndex} ${entry.newId} ${entry.time} ${name}`)
    .digest('hex');
  return hex.replace(/^(.{8})(.{4})(.{3})(.{3})(.{12}).*/, '$1-$2-8$3-8$4-$5');
}

export async function pushEvent(
  source: EventSource,
  read: Read,
): Promise<Pick<EndpointRequest, 'body' | 'headers'>> {
  const { hook, snapshot, update, urls } = source;
  const { oldId, newId, committer, email, message } = update.entry;
  const { zero } = snapshot.hash;
  const root = withFinalSlash(urls.publicUrl ?? hook.rootUrl);
  const api = `${root}${snapshot.manifest.name}.git/api/v1`;
  const head = (await snapshot.refs()).get('HEAD')?.value;
  const defaultBranch = head?.kind === 'symref' ? head.target : MAIN;
  const describer = new CommitDescriber(read, (id) => `${api}/commit?rev=${id}`);
  const pusher = decodeText(committer);
  const payload = {
    ref: decodeText(update.name),
    before: oldId,
    after: newId,
    created: oldId === zero,
    deleted: newId === zero,
    forced: message.endsWith(FORCED),
    base_ref: null,
    compare:
      oldId === zero || newId === zero
        ? `${api}/commit?rev=${oldId === zero ? newId : oldId}`
        : `${api}/compare?base=${oldId}&rev=${newId}`,
    ...(await describeCommits(source, describer, defaultBranch)),
    repository: describeRepository(source, root, decodeText(defaultBranch.slice(BRANCHES.length))),
    pusher: { name: pusher, email: decodeText(email) || null },
    sender: describeUser(pusher, 'User', root),
  };
  const body = Buffer.from(JSON.stringify(payload));
  const headers = {
    // Some receivers accept only this prefix.
    'user-agent': `GitHub-Hookshot/git-dht-${VERSION}`,
    'x-github-event': 'push',
    'x-github-delivery': deliveryId(hook, update),
    'git-dht-version': String(update.updateIndex),
    ...(describer.isTruncated && { 'git-dht-truncated': 'true' }),
    ...signatureHeaders(hook.secret, body),
  };
  return { body, headers };
}

/** It depends only on the history up to the update, so a late delivery says what a prompt one would have. */
async function describeCommits(
  { snapshot, update }: EventSource,
  describer: CommitDescriber,
  defaultBranch: string,
): Promise<{ commits: CommitDescription[]; head_commit: CommitDescription | null }> {
  const [refs, objects] = await Promise.all([snapshot.refs(), snapshot.objects()]);
  async function commitOf(id: ObjectId = snapshot.hash.zero): Promise<Position | undefined> {
    if (id === snapshot.hash.zero) return undefined;
    const { target } = await objects.peel(objects.require(id));
    return objects.type(target) === COMMIT ? target : undefined;
  }
  const tip = await commitOf(update.entry.newId);
  if (tip === undefined) return { commits: [], head_commit: null };
  if (update.name.startsWith(TAGS)) return { commits: [], head_commit: await describer.describe(tip, true) };
  const [earlier] = refs.log(defaultBranch, update.updateIndex - 1);
  const known = await commitOf(earlier?.entry.newId);
  const commits = await describer.range(tip, (await commitOf(update.entry.oldId)) ?? known, known);
  return {
    commits: commits.toReversed(),
    head_commit: commits.at(0) ?? (await describer.describe(tip, true)),
  };
}

function describeRepository(
  { repositoryId, snapshot, update, urls }: EventSource,
  root: string,
  branch: string,
): object {
  const { name, packs, upstream } = snapshot.manifest;
  const slash = name.lastIndexOf('/');
  const url = root + name;
  const cloneUrl = `${url}.git`;
  return {
    // Unlike the id, the number fits the 32-bit integers of all receivers.
    id: sequenceOf(repositoryId),
    node_id: repositoryId,
    name: name.slice(slash + 1),
    full_name: name,
    private: true,
    visibility: 'private',
    owner: describeUser(slash < 0 ? name : name.slice(0, slash), 'Organization', root),
    url,
    html_url: url,
    clone_url: cloneUrl,
    ssh_url: urls.sshUrl ? `${withFinalSlash(urls.sshUrl)}${name}.git` : cloneUrl,
    git_url: cloneUrl,
    svn_url: url,
    mirror_url: /^https?:/.test(upstream) ? upstream : null,
    default_branch: branch,
    master_branch: branch,
    size: Math.ceil(bytesIn(packs) / 1024),
    created_at: 0,
    updated_at: new Date(update.entry.time * 1000).toISOString().replace('.000', ''),
    pushed_at: update.entry.time,
    ...fields('description homepage language license', null),
    ...fields('fork archived is_template web_commit_signoff_required', false),
    ...fields('has_issues has_projects has_downloads has_wiki has_pages', false),
    ...fields('forks forks_count open_issues open_issues_count watchers watchers_count stargazers_count', 0),
    topics: [],
    custom_properties: {},
    ...fields(REPOSITORY_LINKS, url, '_url'),
  };
}

/** Git DHT has no accounts, so the id is derived from the name. */
function describeUser(name: string, type: 'User' | 'Organization', root: string): object {
  const id = createHash('sha256').update(name).digest().readUInt32BE() >>> 1;
  const links = fields(USER_LINKS, root, '_url');
  return {
    login: name,
    name,
    id,
    node_id: String(id),
    type,
    site_admin: false,
    gravatar_id: '',
    url: root,
    ...links,
  };
}

function fields(names: string, value: unknown, suffix = ''): Record<string, unknown> {
  return Object.fromEntries(names.split(/\s+/).map((name) => [name + suffix, value]));
}

function withFinalSlash(url: string): string {
  return url.replace(/\/?$/, '/');
}
