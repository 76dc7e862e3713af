import { rmSync } from 'node:fs';
import { expect, test } from 'vitest';
import { TestAgent } from '../support/agent.ts';
import { issueCertificate } from '../support/certificate.ts';
import { randomHistory } from '../support/history.ts';
import { NodeProcess } from '../support/node-process.ts';
import { noise } from '../support/noise.ts';
import { sandbox } from '../support/sandbox.ts';
import { packOf } from '../support/packs.ts';
import { plainHost } from '../support/upstream.ts';
import { WideHistory } from '../support/wide-history.ts';
import { wireClient } from '../support/wire-client.ts';
import { series } from '../integration/cache/fixtures.ts';
import { lfsClient, lfsObject, MIB } from '../integration/lfs/fixtures.ts';
import { expectMirror, metric } from '../integration/node/fixtures.ts';
import { cluster } from './cluster.ts';
import { untilItWorks } from './servers.ts';

test('three nodes serve one repository, also after one is wiped', async () => {
  const { box, start } = await cluster();
  const nodes = await start(3);
  const { commits } = await randomHistory(box, 'source', { seed: 1 });
  await Promise.all(
    commits
      .slice(-9)
      .map((id, i) => box.git('source', 'push', '-q', nodes[i % 3].repo(), `${id}:refs/steps/${i}`)),
  );
  expect((await box.git('.', 'ls-remote', nodes[0].repo(), 'refs/steps/*')).split('\n')).toHaveLength(9);
  await box.git('source', 'push', '-q', '--mirror', nodes[1].repo());

  const agent = new TestAgent(box);
  await agent.dht('.', 'clone', nodes[2].repo(), 'work');
  await box.git('.', 'clone', '-q', 'source', 'teammate');
  const id = await box.commit('teammate', { big: noise('big', 3_000_000) });
  for (const url of ['origin', nodes[0].repo()]) await box.git('teammate', 'push', '-q', url, 'main');
  await agent.reaches('work', id);

  await agent.dht('.', 'repo', 'repack', nodes[0].repo());
  await nodes[1].stop('SIGKILL');
  rmSync(nodes[1].data, { recursive: true });
  await expectMirror(box, (await nodes[1].start()).repo(), 'source');
});

test('nodes share LFS objects, locks and cached copies, and a backup has the first two', async () => {
  const { box, flags, command } = await cluster();
  const host = await plainHost(box);
  const caching = [...flags, '--upstream', `host=${new URL(host.url).origin}`];
  const nodes = await Promise.all(
    [0, 1].map((at) => new NodeProcess(box, box.path(`node-${at}`), caching).start()),
  );
  await Promise.all(
    nodes.map(({ url }, at) => box.git('.', 'clone', '-q', `${url}/host/project.git`, `clone${at}`)),
  );
  const downloads = await Promise.all(
    nodes.map((node) => series(node, 'downloads_total{upstream="host",kind="git"}')),
  );
  expect(downloads.sort()).toEqual([0, 1]);

  const [first, second] = nodes.map((node) => lfsClient(node.repo()));
  const [kept, purged] = [lfsObject('kept', 2 * MIB + 1), lfsObject('purged', 1)];
  for (const object of [purged, kept]) {
    await first.upload(object);
    await box.git('clone0', 'reset', '-q', '--hard', 'origin/main');
    await box.commit('clone0', { file: object.pointer });
    await box.git('clone0', 'push', '-qf', nodes[0].repo(), 'main');
  }
  const locks = await Promise.all([first, second].map((lfs) => lfs.call('/locks', { path: 'file' })));
  expect(locks.map(({ status }) => status).sort()).toEqual([201, 409]);
  await (await wireClient(box, nodes[1].repo())).ask({ gc: { purge: ['refs/*'] } });
  expect([await second.download(kept), await first.download(purged)]).toEqual([true, 404]);

  expect((await command('copy', ...flags, '--to-data', 'backup')).stdout).toContain('verified 1 repository');
  const restored = lfsClient((await new NodeProcess(box, box.path('backup')).start()).repo());
  expect([
    await restored.download(kept),
    (await restored.call(`/locks/${locks[0].lock.id}/unlock`, {})).status,
  ]).toEqual([true, 200]);
});

test('a node that is started again answers its first fetch from its disk cache', async () => {
  const { box, start } = await cluster();
  const [writer, reader] = await start(2);
  const history = new WideHistory('restart');
  const pack = packOf(history.commit(1000));
  await (await wireClient(box, writer.repo())).push([['refs/heads/main', '', history.tip]], pack);
  const clone = (name: string) => box.git('.', 'clone', '-q', '--depth', '3', reader.repo(), name);
  const reads = () => metric(reader, 'git_dht_chunk_store_reads_total');
  await clone('first');
  expect(await reads()).toBeGreaterThan(0);

  await reader.stop('SIGKILL');
  await reader.start();
  await clone('second');
  expect([await box.git('second', 'rev-parse', 'HEAD'), await reads()]).toEqual([history.tip, 0]);
});

test('pushes and prefetches go on while each member in turn is frozen, and stop with a reason without a quorum', async () => {
  const { box, etcd, start } = await cluster();
  const [writer, reader] = await start(2);
  await box.git('.', 'init', '-q', 'source');
  // A push that meets the failure may be told that its outcome is unknown.
  const push = async () => {
    const id = await box.commit('source', {});
    await untilItWorks(() => box.git('source', 'push', '-q', writer.repo(), 'main'), 60);
    return id;
  };
  await push();
  const agent = new TestAgent(box);
  await agent.dht('.', 'clone', reader.repo(), 'work');
  const health = async () => (await agent.call('health', { url: reader.repo() })).repositories[0];
  expect(await health()).toMatchObject({ metadata: { engine: 'etcd', copies: 3 }, chunks: { engine: 's3' } });

  for (const member of etcd.servers) {
    member.signal('SIGSTOP');
    await agent.reaches('work', await push());
    await expect.poll(async () => (await health()).metadata?.warning).toContain('does not answer');
    member.signal('SIGCONT');
    await expect.poll(async () => (await health()).metadata?.copies).toBe(3);
  }

  await Promise.all(etcd.servers.slice(1).map((member) => member.kill()));
  const refusals = await Promise.all(
    [
      ['ls-remote', reader.repo()],
      ['push', writer.repo(), 'main:other'],
    ].map((args) => box.tryGit('source', args)),
  );
  for (const { stderr } of refusals) expect(stderr).toContain('lost its quorum');
  await expect.poll(async () => (await agent.remote('work')).state).toBe('offline');
  await etcd.start(1);
  await agent.reaches('work', await push());
});

test('an embedded installation is copied to a cluster over mutual TLS and back, with its tokens', async () => {
  const box = sandbox();
  const { cert, key } = await issueCertificate(box);
  const { flags, start, command } = await cluster(box, { cert, key });
  Object.assign(box.env, { ETCD_CA_FILE: cert, ETCD_CERT_FILE: cert, ETCD_KEY_FILE: key });
  const token = (await command('token', 'create', '--data', 'first', 'Developer', 'write:*')).stdout.trim();
  const signedIn = (node: NodeProcess) => node.repo().replace('//', `//x:${token}@`);
  await randomHistory(box, 'source', { seed: 2 });
  await box.git(
    'source',
    'push',
    '-q',
    '--mirror',
    signedIn(await new NodeProcess(box, box.path('first')).start()),
  );

  const destination = flags.map((flag) => flag.replace(/^--/, '--to-'));
  await expect
    .poll(() => command('copy', '--data', 'first', ...destination))
    .toMatchObject({ stdout: expect.stringContaining('verified 1 repository') });
  const [node] = await start(1);
  expect((await box.tryGit('.', ['ls-remote', node.repo()])).stderr).toContain('could not read Username');
  await box.git('source', 'branch', 'later', 'main');
  await box.git('source', 'push', '-q', signedIn(node), 'later');
  expect((await command('copy', ...flags, '--to-data', 'second')).status).toBe(0);
  await expectMirror(box, signedIn(await new NodeProcess(box, box.path('second')).start()), 'source');
});

test('a wrong bucket, prefix or secret is refused before anything is served', async () => {
  const { box, flags, command } = await cluster();
  const list = (from = '', to = '') =>
    command('token', 'list', ...flags.map((flag) => flag.replace(from, to)));
  expect((await list()).status).toBe(0);
  expect((await list('s3://chunks/', 's3://absent/')).stderr).toContain('does not exist; create it');
  expect((await list('s3://chunks/', 's3://chunks/other-')).stderr).toContain(
    'is not the one that the metadata store was used with',
  );
  expect((await list(flags[1], `${flags[1]}/other`)).stderr).toContain('belongs to another metadata store');
  box.env.AWS_SECRET_ACCESS_KEY = 'wrong';
  expect((await list()).stderr).toContain('check AWS_ACCESS_KEY_ID');
});
