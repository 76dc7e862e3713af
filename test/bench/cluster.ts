// The rows on three etcd members and a Ceph with three OSDs, all on this machine.
import assert from 'node:assert/strict';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import startCeph from '../cluster/ceph.ts';
import { startEtcd } from '../cluster/etcd.ts';
import { storeFlags } from '../cluster/store-flags.ts';
import { NodeProcess } from '../support/node-process.ts';
import { Sandbox } from '../support/sandbox.ts';
import { argumentsOf, checkPacks } from './pack-check.ts';
import { mebibytes } from './processes.ts';
import { inTurns, timed, type Row } from './report.ts';
import { smallPushRate } from './small-pushes.ts';
import { fetchOverHttp, packIn } from './smart-http.ts';
import { SERVED, type Stage } from './stage.ts';

export async function onCluster(stage: Stage): Promise<Row[]> {
  const box = new Sandbox();
  stage.box.defer(() => box.dispose());
  const provided = {};
  box.defer(await startCeph({ provide: (name, value) => (provided[name] = value) }));
  const flags = storeFlags(box, await startEtcd(box), provided.s3);
  const to = flags.map((flag) => flag.replace(/^--/, '--to-'));
  const copied = await box.run('.', 'git-dht-node', ['copy', '--data', stage.server.data, ...to]);
  assert.equal(copied.status, 0, copied.stderr);
  const server = new NodeProcess(box, undefined, flags);

  const rows = await coldFetches(stage, server);
  await server.start();
  const node = { ...stage.node, near: () => server.repo('project'), pids: () => [server.pid!] };
  rows.push(...(await smallPushRate({ ...stage, node }, 'Small durable pushes from 32 clients')));
  await box.dispose();
  return rows;
}

async function storeReads({ url }: NodeProcess) {
  const metrics = await (await fetch(`${url}/-/metrics`)).text();
  return Number(/^git_dht_chunk_store_reads_total (\d+)$/m.exec(metrics)![1]);
}

/** Each is the first request to a node that has just started, without its disk cache and with it. Git's page cache is warm. */
async function coldFetches({ box, runs, git }: Stage, server: NodeProcess): Promise<Row[]> {
  const line = (await box.git(SERVED, 'rev-list', '--first-parent', '-1001', 'HEAD')).split('\n');
  const [want, near, far] = [line[0], line[10], line.at(-1)];
  const rows: Row[] = [];
  for (const [work, range] of Object.entries({
    'A cold fetch, 10 merges behind': { want, have: near },
    [`A cold fetch, ${(line.length - 1).toLocaleString('en')} merges behind`]: { want, have: far },
    'A cold `--depth 1` clone': { want },
  })) {
    const measure = async (url: string) => {
      let answer;
      const seconds = await timed(async () => (answer = await fetchOverHttp(url, argumentsOf(range))));
      const pack = packIn(answer);
      await checkPacks(box, range, [pack]);
      return { seconds, objects: pack.readUInt32BE(8), reads: 0, memory: 0 };
    };
    async function afterStart() {
      await server.start();
      const before = await storeReads(server);
      const sample = await measure(server.repo('project'));
      sample.reads = (await storeReads(server)) - before;
      sample.memory = mebibytes(server.pid!, 'VmHWM');
      await server.stop();
      return sample;
    }
    const of = await inTurns(Math.min(runs, 3), {
      git: () => measure(git.near()),
      ours() {
        rmSync(join(server.data, 'cache'), { recursive: true, force: true });
        return afterStart();
      },
      restarted: afterStart,
    });
    rows.push(
      [work, 's', of('ours', 'seconds'), of('git', 'seconds')],
      ['Its pack', 'objects', of('ours', 'objects'), of('git', 'objects')],
      ['Its reads of the chunk store', 'reads', of('ours', 'reads')],
      ['Its peak memory', 'MiB', of('ours', 'memory')],
      [
        'The same after a restart, with the disk cache',
        's',
        of('restarted', 'seconds'),
        of('git', 'seconds'),
      ],
      ['Its reads of the chunk store', 'reads', of('restarted', 'reads')],
    );
  }
  return rows;
}
