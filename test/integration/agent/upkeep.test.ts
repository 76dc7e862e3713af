import { existsSync, mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { TestAgent } from '../../support/agent.ts';
import { FaultyNode } from '../../support/agent-faulty-node.ts';
import { sandbox } from '../../support/sandbox.ts';
import { plainHost } from '../../support/upstream.ts';
import { project } from './project.ts';

test('branches, pause and resume have commands, and unregister spares the refs of git maintenance', async () => {
  const { box, agent, url, push } = await project();
  await agent.call('clone', { url, path: box.path('work'), bare: false });
  expect(await agent.dht('work', 'branches', '!refs/heads/wip/*')).toContain('!refs/heads/wip/*');
  expect(await agent.dht('work', 'pause')).toContain('paused by you');
  const id = await push('main', 'wip/one');
  expect(await agent.dht('.', 'resume', 'work')).toContain('live');
  await agent.reaches('work', id);
  expect(Object.keys(await agent.prefetched('work'))).toEqual(['refs/prefetch/remotes/origin/main']);
  expect(await agent.dht('work', 'branches', '--all')).toContain('all branches');
  await agent.reaches('work', id, 'wip/one');

  await box.git('work', 'config', 'maintenance.repo', box.path('work'));
  await agent.call('unregister', { path: box.path('work') });
  expect(Object.keys(await agent.prefetched('work'))).toHaveLength(2);
});

test('doctor names each fault with its fix', async () => {
  const box = sandbox();
  const [host, agent] = [await plainHost(box), new TestAgent(box)];
  const node = await new FaultyNode(box, 'source').start();
  await box.git('.', 'clone', '-q', host.url, 'work');
  await box.git('work', 'remote', 'add', 'cluster', node.url);
  const doctor = async (env = {}) => {
    const { status, stdout } = await box.tryGit('work', ['dht', 'doctor', '--json'], { env });
    const findings = JSON.parse(stdout).findings.filter(({ state }) => state !== 'ok');
    return [status, ...findings.map(({ state, check, fix }) => `${state} ${check}: ${fix}`)];
  };
  const says = (pattern) => expect.stringMatching(pattern);
  const unregistered = says(/^warning repository: .*git dht register/);
  expect(await doctor()).toEqual([0, says(/^warning agent: .*agent enable/), unregistered]);

  host.password = node.authorization = 'secret';
  expect(await doctor({ NO_PROXY: 'example.com' })).toEqual([
    1,
    says(/^warning agent: .*agent stop/),
    unregistered,
    says(/^problem credentials: .*credential helper/),
    says(/^problem credentials: .*credential helper/),
  ]);

  host.status = 503;
  const { status, stdout } = await agent.tryDht('.', 'doctor', host.url);
  expect([status, stdout]).toEqual([1, says(/ok +helper[^]*problem +connection: .*503\n +fix: check/)]);

  mkdirSync(box.path('old'));
  writeFileSync(box.path('old/git'), '#!/bin/sh\necho git version 2.30.2\n', { mode: 0o700 });
  const old = await box.run('.', 'git-dht', ['doctor'], {
    env: { PATH: `${box.path('old')}:${box.env.PATH}` },
  });
  expect([old.status, old.stdout]).toEqual([1, says(/too old\n +fix: install Git 2.39/)]);
});

test.runIf(process.platform === 'linux')(
  'the agent is enabled and disabled at login, by a stand-in for systemctl',
  async () => {
    const box = sandbox();
    const agent = new TestAgent(box);
    mkdirSync(box.path('bin'));
    const script = '#!/bin/sh\necho "$@" >>"$HOME/calls"\n[ -z "$REFUSE" ] || { echo no bus >&2; exit 1; }\n';
    writeFileSync(box.path('bin/systemctl'), script, { mode: 0o700 });
    box.env.PATH = `${box.path('bin')}:${box.env.PATH}`;
    const folder = box.path('.config/systemd/user');
    const refused = await box.tryGit('.', ['dht', 'agent', 'enable'], { env: { REFUSE: '1' } });
    expect([refused.status, refused.stderr, readdirSync(folder)]).toEqual([
      1,
      expect.stringContaining('no bus'),
      [],
    ]);

    expect(await agent.dht('.', 'agent', 'enable')).toContain('The agent is running');
    const [unit] = readdirSync(folder);
    expect(readFileSync(`${folder}/${unit}`, 'utf8')).toContain(`"GIT_DHT_HOME=${agent.home}"`);
    expect(statSync(`${folder}/${unit}`).mode & 0o077).toBe(0);
    expect(await agent.dht('.', 'agent', 'disable')).toContain('no longer');
    expect(existsSync(`${folder}/${unit}`)).toBe(false);
    expect(readFileSync(box.path('calls'), 'utf8')).toContain(
      `--user enable ${unit}\n--user disable ${unit}\n`,
    );
  },
);
