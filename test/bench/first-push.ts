import assert from 'node:assert/strict';
import { rmSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { packOf } from '../support/packs.ts';
import { mebibytes, peakMebibytes } from './processes.ts';
import { Project } from './project.ts';
import { inTurns, percentile99, timed, type Row } from './report.ts';
import { fetchOverHttp, packIn, pushOverHttp, ZERO } from './smart-http.ts';
import { configureServed, SERVED, type Side, type Stage } from './stage.ts';

const PROBE_MS = 50;
const IDLE_SECONDS = 20;
const PROBED_COMMITS = 3000;
const MEMORY_SAMPLE_MS = 250;
/** Old histories have these, and a node accepts them too. */
const HARMLESS = [
  'missingTaggerEntry',
  'badFilemode',
  'zeroPaddedFilemode',
  'badTimezone',
  'badEmail',
  'missingEmail',
];

/** A push of all branches and tags by stock git, to an empty repository on a server that has just started. */
export async function firstPush(stage: Stage, { probed = true } = {}): Promise<Row[]> {
  const { box, runs, git, node, server } = stage;
  const refs = (side: Side, name?: string) => box.git('.', 'ls-remote', '--heads', '--tags', side.near(name));
  const expected = await refs(git);
  const empty = async (side: Side) => {
    if (side === node) return stage.wipe();
    for (const repo of ['served/first.git', 'served/small.git']) {
      rmSync(box.path(repo), { recursive: true, force: true });
      await box.git('.', 'init', '-q', '--bare', repo);
      await configureServed(box, repo);
    }
    await box.git('served/first.git', 'config', 'receive.fsckObjects', 'true');
    for (const oddity of HARMLESS)
      await box.git('served/first.git', 'config', `receive.fsck.${oddity}`, 'ignore');
  };
  const push = (side: Side) => box.git(SERVED, 'push', '-q', '--mirror', side.near('first'));

  const alone = (side: Side) => async () => {
    await empty(side);
    let seconds: number;
    const work = async () => (seconds = await timed(() => push(side)));
    const sampled = await peakMebibytes(side.pids, MEMORY_SAMPLE_MS, work);
    assert.equal(await refs(side, 'first'), expected);
    return { seconds: seconds!, memory: side === node ? mebibytes(server.pid!, 'VmHWM') : sampled };
  };
  const of = await inTurns(Math.min(runs, 3), { git: alone(git), ours: alone(node) });
  await stage.dht('.', 'repo', 'scrub', node.near('first'));
  const rows: Row[] = [
    ['First push', 's', of('ours', 'seconds'), of('git', 'seconds')],
    ['Its peak memory', 'MiB', of('ours', 'memory'), of('git', 'memory')],
  ];

  const beside = (side: Side) => async () => {
    await empty(side);
    const during = await prober(side.near('small'));
    await during(sleep(IDLE_SECONDS * 250));
    const idle = await during(sleep(IDLE_SECONDS * 1000));
    const busy = await during(push(side));
    return { idle, busy, slowdown: busy / idle };
  };
  if (probed) {
    const of = await inTurns(Math.min(runs, 3), { git: beside(git), ours: beside(node) });
    rows.push(
      ['A small fetch, 99th percentile, when idle', 'ms', of('ours', 'idle'), of('git', 'idle')],
      ['The same while that push runs', 'ms', of('ours', 'busy'), of('git', 'busy')],
      ['The one over the other', 'times', of('ours', 'slowdown'), of('git', 'slowdown')],
    );
  }
  for (const name of ['first', 'small']) rmSync(box.path(`served/${name}.git`), { recursive: true });
  return rows;
}

/** Gives `url` a project, and returns what fetches one commit after another from it on a fixed schedule. */
async function prober(url: string) {
  const project = new Project('small');
  const tips: string[] = [];
  const entries = Array.from({ length: PROBED_COMMITS }, () => {
    const added = project.commit();
    tips.push(project.tip);
    return added;
  });
  await pushOverHttp(url, [['refs/heads/main', ZERO, project.tip]], packOf(entries.flat()));
  let probes = 0;
  async function probe() {
    const at = probes++ % (tips.length - 1);
    let answer;
    const seconds = await timed(
      async () => (answer = await fetchOverHttp(url, [`want ${tips[at + 1]}`, `have ${tips[at]}`])),
    );
    assert.equal(packIn(answer).readUInt32BE(8), 4);
    return seconds * 1000;
  }
  return async (work: Promise<unknown>) => {
    const samples: Promise<number>[] = [];
    const timer = setInterval(() => samples.push(probe()), PROBE_MS);
    await work.finally(() => clearInterval(timer));
    return percentile99(await Promise.all(samples));
  };
}
