import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { AgentClient } from '../../agent/client/index.ts';
import { openDataFolder } from '../../server/backend/data-folder.ts';
import { decodeManifest, manifestKey } from '../../server/repository/manifest.ts';
import { findName } from '../../server/repository/name-index.ts';
import { mergeRefs } from '../../shared/reftable/merge.ts';
import { Reftable } from '../../shared/reftable/reader.ts';
import { writeReftable } from '../../shared/reftable/writer.ts';
import { indexPack, packOf } from '../support/packs.ts';
import { BranchWriter, defaultBranch } from './branch-writer.ts';
import { mebibytes, peakMebibytes } from './processes.ts';
import { Project } from './project.ts';
import { inTurns, median, printHeading, printRow, timed } from './report.ts';
import { listOverHttp, pushOverHttp, ZERO } from './smart-http.ts';
import { configureServed, type Side, type Stage } from './stage.ts';

const [FEW, MANY] = [1000, 866_000];
const COMMITS = 1000;
const REFS_PER_PUSH = 220_000;
/** A run of the node's is the median of this many, since each takes about a millisecond. */
const REPEATS = 21;

/** Names as Gerrit gives them, with one to five patch sets to a change. */
function reviewRefs(count: number, commits: string[]) {
  const refs: string[][] = [];
  for (let change = 1; refs.length < count; change++) {
    const folder = `refs/changes/${String(change % 100).padStart(2, '0')}/${change}`;
    for (let set = 1; set <= 1 + ((change * 7) % 5) && refs.length < count; set++)
      refs.push([`${folder}/${set}`, ZERO, commits[(refs.length * 31) % commits.length]]);
  }
  return refs;
}

/** The size of a repository's tables, and of its refs alone as one table. */
async function tableBytes(data: string, name: string) {
  const { meta, chunks } = await openDataFolder(data);
  const { id } = (await findName(meta, name))!;
  const manifest = decodeManifest((await meta.get(manifestKey(id)))!.value, name);
  const tables = await Promise.all(
    manifest.tables.map(async (table) => new Reftable(await chunks.get(`${id}/${table}`))),
  );
  await Promise.all([meta.close(), chunks.close()]);
  const { hash, maxUpdateIndex } = tables.at(-1)!;
  const alone = writeReftable({ hash, minUpdateIndex: 1, maxUpdateIndex, refs: mergeRefs(tables), logs: [] });
  return { withLogs: tables.reduce((sum, { size }) => sum + size, 0), withoutLogs: alone.length };
}

/** Puts the same repository on both servers. Returns what samples it on one of them. */
async function reviewed({ box, git, node, dht, server }: Stage, count: number) {
  const [name, project, commits] = [`reviews-${count}`, new Project('reviews'), [] as string[]];
  const served = `served/${name}.git`;
  const pack = packOf(
    Array.from({ length: COMMITS }, () => [project.commit(), commits.push(project.tip)][0]).flat(),
  );
  const refs = reviewRefs(count, commits);
  const main = ['refs/heads/main', ZERO, project.tip];

  await box.git('.', 'init', '-q', '--bare', served);
  await configureServed(box, served);
  await indexPack(box, served, pack);
  const lines = [...refs, main].sort(([a], [b]) => (a < b ? -1 : 1)).map(([ref, , id]) => `${id} ${ref}\n`);
  writeFileSync(
    box.path(served, 'packed-refs'),
    `# pack-refs with: peeled fully-peeled sorted \n${lines.join('')}`,
  );
  await box.git(served, 'commit-graph', 'write');
  await pushOverHttp(node.near(name), [main], pack);
  for (let at = 0; at < count; at += REFS_PER_PUSH)
    await pushOverHttp(node.near(name), refs.slice(at, at + REFS_PER_PUSH), packOf([]));
  const bytes = {
    ...(await tableBytes(server.data, name)),
    git: readFileSync(box.path(served, 'packed-refs')).length,
  };

  const start = await defaultBranch(box, served);
  const sampler = async (side: Side) => {
    const [url, clone] = [side.near(name), box.path(`${name}-${side === git ? 'git' : 'node'}`)];
    await box.git('.', 'clone', '-q', url, clone);
    let sync = () => box.git('.', '-C', clone, 'fetch', '-q', '--prefetch');
    if (side === node) {
      await dht('.', 'register', clone);
      const agent = (await AgentClient.join({ home: box.env.GIT_DHT_HOME }))!;
      box.defer(() => agent.close());
      sync = () => agent.call('prefetch', { path: clone });
    }
    await sync();
    const writer = new BranchWriter('refs/changes/00/0/1', start);
    const repeated = async (work: (at: number) => () => Promise<unknown>) => {
      const samples = [];
      for (let at = 0; at < (side === git ? 1 : REPEATS); at++) samples.push(await timed(work(at)));
      return median(samples) * 1000;
    };
    return async (run: number) => {
      const lookup = await repeated((at) => async () => {
        const [ref, , id] = refs[((run * REPEATS + at) * 104_729) % count];
        assert(Buffer.concat(await listOverHttp(url, [ref])).includes(`${id} ${ref}\n`));
      });
      const update = await repeated(() => writer.commit().bind(undefined, url));
      await sync();
      const synced = await repeated(() => sync);
      assert.equal(
        await box.git('.', '-C', clone, 'rev-parse', 'refs/prefetch/remotes/origin/main'),
        project.tip,
      );
      return { lookup, update, synced };
    };
  };
  return { bytes, git: await sampler(git), ours: await sampler(node) };
}

export async function manyRefs(stage: Stage) {
  const { box, runs, git, server } = stage;
  const [few, many] = [await reviewed(stage, FEW), await reviewed(stage, MANY)];
  const gitMemory = await peakMebibytes(git.pids, 20, () => many.git(0));
  const of = await inTurns(runs, { few: few.ours, many: many.ours, gitFew: few.git, gitMany: many.git });
  const works = { lookup: 'One lookup', update: 'One update', synced: 'A sync with nothing new' } as const;

  printHeading(`${MANY.toLocaleString('en')} review refs`);
  printRow(
    'Their size without logs, beside packed-refs',
    'bytes',
    [many.bytes.withoutLogs],
    [many.bytes.git],
  );
  printRow('With the ref history', 'bytes', [many.bytes.withLogs], [many.bytes.git]);
  for (const [field, work] of Object.entries(works))
    printRow(work, 'ms', of('many', field), of('gitMany', field));
  printRow(
    "The server's peak memory; the node's includes pushing them",
    'MiB',
    [mebibytes(server.pid!, 'VmHWM')],
    [gitMemory],
  );
  const agent = (await AgentClient.join({ home: box.env.GIT_DHT_HOME }))!;
  printRow("The agent's memory", 'MiB', [mebibytes((await agent.call('info', {})).pid, 'VmRSS')]);
  agent.close();
  printHeading('The same beside fewer refs', FEW.toLocaleString('en'), MANY.toLocaleString('en'));
  for (const [field, work] of Object.entries(works)) {
    printRow(work, 'ms', of('many', field), of('few', field));
    printRow('For git', 'ms', of('gitMany', field), of('gitFew', field));
  }
}
