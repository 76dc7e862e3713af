// `npm run bench:ageing`: a repository after 10,000 small pushes beside one after 100, on one node.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { openDataFolder } from '../../server/backend/data-folder.ts';
import { NodeProcess } from '../support/node-process.ts';
import { indexPack, packOf } from '../support/packs.ts';
import { Sandbox } from '../support/sandbox.ts';
import { wireClient } from '../support/wire-client.ts';
import { Project } from './project.ts';
import { inTurns, printHeading, printRow, timed } from './report.ts';
import { fetchOverHttp, packIn, pushOverHttp, ZERO } from './smart-http.ts';
import { bytesIn } from './stored-bytes.ts';

const PUSHES = 10_000;
const SAMPLES = 100;
/** Longer than the pause after which the node repacks, the repack and its sweep. */
const SETTLING_MS = 60_000;

async function ageing(box: Sandbox) {
  // The default pause, which the tests' nodes otherwise lengthen.
  const node = await new NodeProcess(box, box.path('ageing'), ['--quiet-seconds', '30']).start();
  async function grow(name: string, pushes: number) {
    const [project, url, entries] = [new Project(name), node.repo(name), []];
    async function push() {
      const from = project.tip || ZERO;
      const added = project.commit();
      entries.push(...added);
      const pack = packOf(added);
      return {
        from,
        seconds: await timed(() => pushOverHttp(url, [['refs/heads/main', from, project.tip]], pack)),
      };
    }
    async function sample() {
      const { from, seconds } = await push();
      let answer;
      const fetch = await timed(
        async () => (answer = await fetchOverHttp(url, [`want ${project.tip}`, `have ${from}`])),
      );
      assert.equal(packIn(answer).readUInt32BE(8), 4);
      return { push: seconds * 1000, fetch: fetch * 1000 };
    }
    for (let count = 0; count < pushes; count++) await push();
    return { project, url, entries, sample };
  }
  const old = await grow('old', PUSHES);
  const young = await grow('young', 100);
  const of = await inTurns(SAMPLES, { old: old.sample, young: young.sample });
  printHeading(`After ${PUSHES.toLocaleString('en')} small pushes`, 'After 100');
  printRow('A push', 'ms', of('old', 'push'), of('young', 'push'));
  printRow('A fetch of that push', 'ms', of('old', 'fetch'), of('young', 'fetch'));
  const { meta } = await openDataFolder(node.data);
  const manifests = await Promise.all(['80000000', '40000000'].map((id) => meta.get(`manifests/${id}`)));
  printRow('The manifest', 'bytes', ...manifests.map(({ value }) => [value.length]));
  await meta.close();

  await sleep(SETTLING_MS);
  await box.git('.', 'init', '-q', '--bare', 'aged.git');
  await indexPack(box, 'aged.git', packOf(old.entries));
  await box.git('aged.git', 'update-ref', 'refs/heads/main', old.project.tip);
  await box.git('aged.git', 'repack', '-adfbq');
  await box.git('aged.git', 'commit-graph', 'write', '--reachable');
  const gits = [bytesIn(box.path('aged.git/objects'))];
  const ours = () => [bytesIn(join(node.data, 'chunks/blobs/80000000'))];
  printHeading('Stored bytes after those pushes, with indexes');
  printRow('A minute later', 'bytes', ours(), gits);
  await (await wireClient(box, old.url)).ask({ gc: {} });
  printRow('Without the replaced cached packs, which go after an hour', 'bytes', ours(), gits);
  await box.git('.', 'clone', '-q', '--bare', old.url, 'aged-clone.git');
  await box.git('aged-clone.git', 'fsck', '--connectivity-only');
  assert.equal(await box.git('aged-clone.git', 'rev-parse', 'main'), old.project.tip);
  // Pino's levels below 40 are only information.
  assert.equal(node.log.replace(/^{"level":[1-3]0,.*\n/gm, ''), '');
  await node.stop();
}

const box = new Sandbox();
process.once('SIGINT', () => box.dispose().finally(() => process.exit(130)));
await ageing(box).finally(() => box.dispose());
