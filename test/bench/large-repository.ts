// The work whose cost must not grow with a repository: one new commit, and the memory of many pushes and of a repack.
import assert from 'node:assert/strict';
import { linkFiles } from './corpus.ts';
import type { Commit } from './deep-commits.ts';
import { timeFetches, type Sample } from './operations.ts';
import type { Range } from './pack-check.ts';
import { besideBest, timed, type Row } from './report.ts';
import type { Server, Servers } from './servers.ts';
import { fetchOverHttp, listOverHttp, packIn, ZERO } from './smart-http.ts';
import { memoryRows } from './watchdog.ts';

const WARM_UP_COMMITS = 5;
const COMMITS_IN_RUN = 7;
const COMMITS_BEFORE_REPACK = 20;
const CONCURRENT_PUSHES = [12, 100];
export const LARGE_PUSH_BYTES = 400_000;

/** Requires a server to list each ref at its commit, and to send all that those add to `have`. */
export async function readBack({ check }: Servers, url: string, updates: string[][], have: string) {
  for (const [ref, , want] of updates) {
    assert(Buffer.concat(await listOverHttp(url, [ref])).includes(`${want} ${ref}\n`), ref);
    await check.add({ want, have }, packIn(await fetchOverHttp(url, [`want ${want}`, `have ${have}`])));
  }
  await check.finish();
}

async function withNewCommits(servers: Servers) {
  const { box, commits, branch, line } = servers;
  const peers = await servers.startPeers();
  const node = await servers.startNode(2);
  await linkFiles(box, servers.prepared.repo, 'pusher');
  let tip = line[0];

  /** Pushes `count` commits to the default branch of each server. Each is fetched as soon as a server has it. */
  async function pushAndFetch(count: number, rangeOf: (commit: Commit) => Range) {
    const all = Object.entries<Server>({ ...peers, node });
    const samples = Object.fromEntries(all.map(([name]) => [name, [] as (Sample & { pushMs: number })[]]));
    for (let at = 0; at < count; at++) {
      const commit = await commits.commit(tip);
      const updates = [[branch, tip, (tip = commit.id)]];
      await servers.receiveIn('pusher')(updates, [commit]);
      for (const [name, server] of all) {
        const push = () =>
          server === peers.Gitea
            ? server.receive(updates, [commit])
            : box.git('pusher', 'push', '-q', server.url, branch);
        const pushMs = 1000 * (await timed(push));
        samples[name].push({ ...(await timeFetches(servers, server, [rangeOf(commit)])), pushMs });
      }
    }
    await servers.check.finish();
    const of = (name: string, field: string) => samples[name].map((sample) => sample[field]);
    const row = (work: string, unit: string, field: keyof Sample) => {
      const theirs = Object.keys(peers).map((name) => [name, of(name, field)]);
      return besideBest(work, unit, of('node', field), Object.fromEntries(theirs));
    };
    return { of, row };
  }

  async function firstClones(work: string, count: number) {
    const { row } = await pushAndFetch(count, ({ id }) => ({ want: id }));
    return [row(work, 'ms', 'ms'), row(`${work}: its pack`, 'bytes', 'bytes')];
  }

  async function concurrentPushes(count: number) {
    const pushed = await Promise.all(
      Array.from({ length: count }, () => commits.commit(tip, LARGE_PUSH_BYTES)),
    );
    const updates = pushed.map(({ id }, at) => [`refs/heads/one-of-${count}/${at}`, ZERO, id]);
    await node.restart();
    const rows = await memoryRows(node.process.pid!, `${count} pushes of 400 kB at once`, () =>
      Promise.all(pushed.map((commit, at) => node.receive([updates[at]], [commit]))),
    );
    await readBack(servers, node.url, updates, tip);
    return rows;
  }

  return { node, pushAndFetch, firstClones, concurrentPushes };
}

const oneCommit = ({ id, parent }: Commit) => ({ want: id, have: parent });

export async function largeRepository(servers: Servers): Promise<Row[]> {
  const { runs } = servers;
  const { pushAndFetch, firstClones, concurrentPushes } = await withNewCommits(servers);
  await pushAndFetch(WARM_UP_COMMITS, oneCommit);
  const { of, row } = await pushAndFetch(runs * COMMITS_IN_RUN, oneCommit);
  const rows: Row[] = [
    row('A fetch of one new commit', 'ms', 'ms'),
    row('A fetch of one new commit: its pack', 'bytes', 'bytes'),
    [
      'A one-commit push by stock git',
      'ms',
      of('node', 'pushMs'),
      of('http-backend', 'pushMs'),
      'http-backend',
    ],
    ...(await firstClones('The first `--depth 1` clone of a new tip', runs)),
  ];
  for (const count of CONCURRENT_PUSHES) rows.push(...(await concurrentPushes(count)));
  return rows;
}

export async function repack(servers: Servers): Promise<Row[]> {
  const { box } = servers;
  const { node, pushAndFetch, firstClones } = await withNewCommits(servers);
  await pushAndFetch(COMMITS_BEFORE_REPACK, oneCommit);
  await node.restart();
  box.defer(() => box.tryGit('.', ['dht', 'agent', 'stop']));
  const work = () => box.git('.', 'dht', 'repo', 'repack', node.url);
  return [
    ...(await memoryRows(node.process.pid!, 'A repack after some pushes', work)),
    ...(await firstClones('The first `--depth 1` clone of a new tip after that repack', 1)),
  ];
}
