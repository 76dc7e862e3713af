import { createHmac } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { expect } from 'vitest';
import { expectMirror } from '../integration/node/fixtures.ts';
import { TestAgent } from '../support/agent.ts';
import { randomHistory } from '../support/history.ts';
import { NodeProcess } from '../support/node-process.ts';
import { noise } from '../support/noise.ts';
import type { Sandbox } from '../support/sandbox.ts';
import { HOSTED, plainHost } from '../support/upstream.ts';
import { CURRENT, type Build } from './releases.ts';

/** Writes a key file, and returns the flags that encrypt with the first of the named keys. */
export function keyFlags(box: Sandbox, ...names: string[]) {
  writeFileSync(box.path('keys'), names.map((name) => `${noise(name, 32).toString('hex')}\n`).join(''));
  return ['--keys', box.path('keys')];
}

/**
 * Has a release fill the stores of `storeFlags` with one of everything, and then replaces its node and agent by the
 * current ones, which must read it all and go on writing. `between` runs while no node does.
 */
export async function expectUpgrade(box: Sandbox, release: Build, storeFlags: string[], between = () => {}) {
  const installation = new Installation(box, storeFlags);
  await installation.start(release);
  const written = await fill(installation);
  const before = await installation.describe();
  expect(before.repositories).toHaveLength(5);
  expect(before.tokens).toHaveLength(4);
  expect(new Set(before.history.map(({ kind }) => kind))).toEqual(
    new Set(['created', 'advanced', 'forced', 'deleted']),
  );
  expect(before).toMatchObject({
    packs: [{ cluster: 'current' }],
    locators: [expect.any(String)],
    scrub: { problemCount: 0 },
  });
  await installation.stop();
  between();

  await installation.start(CURRENT);
  expect(await installation.describe()).toMatchObject(before);
  await expectWhole(installation);
  await expectTokens(installation, written.tokens);
  await writeFurther(installation, written);
  await expectWhole(installation);
}

/** A node and an agent of one build at a time, on the same stores and the same port. */
class Installation {
  readonly node: NodeProcess;
  readonly agent: TestAgent;
  private build: Build;

  constructor(
    readonly box: Sandbox,
    private readonly storeFlags: string[],
  ) {
    this.node = new NodeProcess(box, undefined, [...storeFlags, '--mirror-protocols', 'http']);
    this.agent = new TestAgent(box);
  }

  get url() {
    return this.node.repo();
  }

  async start(build: Build) {
    this.build = build;
    build.putOnPath(this.box);
    await build.serve(this.node);
  }

  async stop() {
    await this.agent.dht('.', 'agent', 'stop');
    await this.node.stop();
  }

  /** Runs a subcommand of `git-dht-node` on the stores. */
  operate(...args: string[]) {
    return this.build.run(this.box, 'git-dht-node', ...args, '--data', this.node.data, ...this.storeFlags);
  }

  /** All that the node says about its data and that an upgrade must not change. */
  async describe() {
    const { agent, box, node, url } = this;
    const history = async (remote: string) =>
      (await agent.call('history', { path: box.path('source'), remote, limit: 1000 })).updates;
    const [health] = (await agent.call('health', { url })).repositories;
    const [{ packs, stored }] = (await agent.call('packs', { url })).repositories;
    const [{ mirror }] = (await agent.call('health', { url: node.repo('mirrors/project') })).repositories;
    return {
      ...(await agent.call('listRepositories', { url: node.url })),
      ...(await agent.call('protectRefs', { url })),
      ...JSON.parse(await this.operate('token', 'list', '--json')),
      history: await history('cluster'),
      mirrorHistory: await history('mirror'),
      upstream: mirror.upstream,
      packs,
      stored,
      scrub: health.scrub,
      locators: health.nodes.map(({ locator }) => locator),
      head: await box.git('.', 'ls-remote', '--symref', url, 'HEAD'),
    };
  }
}

/** Commits on a branch of the bare repository `source`, and pushes that. */
async function advance({ box, url }: Installation, branch: string, files: Record<string, string | Buffer>) {
  await box.git('work', 'fetch', '-q');
  await box.git('work', 'checkout', '-q', '-B', branch, 'origin/main');
  const id = await box.commit('work', files);
  for (const remote of ['origin', url]) await box.git('work', 'push', '-q', '--force', remote, branch);
  return id;
}

async function fill(installation: Installation) {
  const { box, node, agent, url } = installation;
  const create = (...args: string[]) => installation.operate('token', 'create', ...args);
  const tokens = {
    admin: await create('Admin', 'admin:*'),
    expired: await create('Expired', 'admin:*', '--expires', '1s'),
    reader: await create('Reader', 'read:team/*', '--expires', '90d'),
    writer: await create('Writer', 'read:mirrors/*', 'write:team/project'),
    revoked: await create('Revoked', 'admin:*'),
  };
  await revoke(installation, 'Revoked');
  await box.git('.', 'config', '--global', 'credential.helper', 'store');
  writeFileSync(box.path('.git-credentials'), `${node.url.replace('//', `//git:${tokens.admin}@`)}\n`);

  const upstream = await plainHost(box);
  upstream.password = 'upstream-password';
  const { webhook } = await agent.call('mirrorRepository', {
    url: node.repo('mirrors/project'),
    upstream: upstream.url.replace('//', `//git:${upstream.password}@`),
    intervalSeconds: 86_400,
  });
  await box.git('source', 'remote', 'add', 'cluster', url);
  await box.git('source', 'remote', 'add', 'mirror', node.repo('mirrors/project'));

  await randomHistory(box, 'project', { seed: 1 });
  await box.git('project', 'push', '-q', '--mirror', url);
  await box.git('.', 'clone', '-q', 'project', 'work');
  // A file of several chunks, and two values that only the ref history keeps.
  await advance(installation, 'main', { large: noise('large', 2_500_000) });
  const overwritten = await advance(installation, 'forced', { file: 'overwritten' });
  await advance(installation, 'forced', { file: 'kept' });
  const deleted = await advance(installation, 'deleted', { file: 'deleted' });
  for (const remote of ['origin', url]) await box.git('work', 'push', '-q', remote, ':deleted');
  await agent.call('protectRefs', { url, add: ['main'] });
  await agent.call('setHead', { url, branch: 'forced' });
  for (const job of ['repack', 'gc', 'scrub']) await agent.call(job, { url });
  // This pack links to the one that housekeeping has built.
  await advance(installation, 'main', {
    large: Buffer.concat([noise('large', 2_500_000), noise('more', 9)]),
  });

  await randomHistory(box, 'sha256', { seed: 2, hash: 'sha256', commits: 20 });
  await box.git('sha256', 'push', '-q', '--mirror', node.repo('team/sha256'));
  await agent.call('createRepository', { url: node.repo('team/empty') });
  for (const name of ['team/old-name', 'team/deleted'])
    await box.git('project', 'push', '-q', node.repo(name), 'main~2:refs/heads/main');
  await agent.call('renameRepository', { url: node.repo('team/old-name'), name: 'other/new-name' });
  await agent.call('deleteRepository', { url: node.repo('team/deleted') });
  return { tokens, upstream, webhook, lost: { forced: overwritten, deleted } };
}

async function revoke(installation: Installation, name: string) {
  const { tokens } = JSON.parse(await installation.operate('token', 'list', '--json'));
  await installation.operate('token', 'revoke', tokens.find((token) => token.name === name).id);
}

/** Stock git must find in each repository exactly what was pushed, and a scrub no damage. */
async function expectWhole({ box, node, agent, url }: Installation) {
  await expectMirror(box, url, 'project');
  await expectMirror(box, node.repo('team/sha256'), 'sha256');
  await expectMirror(box, node.repo('mirrors/project'), HOSTED);
  for (const repository of (await agent.call('listRepositories', { url: node.url })).repositories)
    expect(await agent.call('scrub', { url: repository.url })).toMatchObject({ problemCount: 0 });
}

async function expectTokens(installation: Installation, tokens: Record<string, string>) {
  async function status(token: string | undefined, name: string, service = 'upload') {
    const route = `${installation.node.repo(name)}/info/refs?service=git-${service}-pack`;
    const response = await fetch(route, { headers: token ? { authorization: `Bearer ${token}` } : {} });
    await response.arrayBuffer();
    return response.status;
  }
  expect(await status(undefined, 'team/project')).toBe(401);
  expect(await status(tokens.revoked, 'team/project')).toBe(401);
  await expect.poll(() => status(tokens.expired, 'team/project')).toBe(401);
  expect(await status(tokens.reader, 'team/project')).toBe(200);
  expect(await status(tokens.reader, 'team/project', 'receive')).toBe(403);
  expect(await status(tokens.reader, 'mirrors/project')).toBe(403);
  expect(await status(tokens.writer, 'team/project', 'receive')).toBe(200);
  expect(await status(tokens.writer, 'mirrors/project')).toBe(200);
  for (const gone of ['team/old-name', 'team/deleted']) expect(await status(tokens.admin, gone)).toBe(404);

  await revoke(installation, 'Reader');
  await expect.poll(() => status(tokens.reader, 'team/project')).toBe(401);
  const added = await installation.operate('token', 'create', 'Added', 'read:*');
  await expect.poll(() => status(added, 'team/project')).toBe(200);
}

async function writeFurther(installation: Installation, written: Awaited<ReturnType<typeof fill>>) {
  const { box, node, agent, url } = installation;
  await agent.dht('.', 'clone', url, 'from-cached-pack');
  await box.git('from-cached-pack', 'fsck', '--full');
  expect((await agent.call('packs', { url })).repositories[0].packs).toMatchObject([{ local: 'complete' }]);

  await advance(installation, 'main', { file: 'after the upgrade' });
  const rewound = await box.tryGit('project', ['push', '--force', url, 'main~1:refs/heads/main']);
  expect(rewound.stderr).toMatch(/remote rejected.*protected/);
  for (const [branch, id] of Object.entries(written.lost)) {
    const { updates } = await agent.call('history', {
      path: box.path('source'),
      remote: 'cluster',
      ref: branch,
    });
    const { version } = updates.find(({ newId }) => newId === id);
    await agent.dht('source', 'restore', '--remote', 'cluster', branch, String(version));
    await box.git('work', 'push', '-q', '--force', 'origin', `${id}:refs/heads/${branch}`);
  }
  // A new repository must not be given the id of an old one.
  for (const name of ['team/empty', 'team/deleted', 'team/new'])
    await box.git('project', 'push', '-q', node.repo(name), 'main~3:refs/heads/main');
  await box.git('sha256', 'branch', 'added', 'main');
  await box.git('sha256', 'push', '-q', node.repo('team/sha256'), 'added');

  // The sync needs both the webhook's secret and the upstream's password, as the release stored them.
  const mirror = node.repo('mirrors/project');
  const id = await written.upstream.push({ file: 'after the upgrade' });
  const signature = createHmac('sha256', written.webhook.secret).update('{}').digest('hex');
  const headers = { 'x-hub-signature-256': `sha256=${signature}` };
  expect((await fetch(written.webhook.url, { method: 'POST', headers, body: '{}' })).status).toBe(202);
  await expect.poll(() => box.git('.', 'ls-remote', mirror, 'main')).toContain(id);
  expect((await box.tryGit('source', ['push', mirror, 'main:other'])).stderr).toContain(written.upstream.url);

  for (const job of ['repack', 'gc']) await agent.call(job, { url });
}
