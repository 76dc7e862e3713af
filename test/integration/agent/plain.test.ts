import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { HOSTED } from '../../support/upstream.ts';
import { plainProject } from './project.ts';

/** A killed process whose parent is gone too may stay a zombie. */
function runs(pid: string) {
  try {
    return !/\) Z/.test(readFileSync(`/proc/${pid.trim()}/stat`, 'utf8'));
  } catch {
    return false;
  }
}

test('an HTTP remote is cloned and prefetched, only packs and refs/prefetch/ change, and git fetch has nothing left', async () => {
  const { box, host, agent, call, script, fetches } = await plainProject();
  await host.push({}, 'HEAD', 'HEAD:refs/heads/old');
  await agent.dht('.', 'clone', host.url, 'work');
  expect(readFileSync(box.path('work/README'), 'utf8')).toBe('hello\n');
  await call('setBranches', { branches: ['!skipped'] });
  await call('prefetch');
  script('work/.git/hooks/reference-transaction', `touch "${box.path('hooked')}"`);
  for (const key of ['fetch.prune', 'fetch.pruneTags', 'fetch.writeCommitGraph'])
    await box.git('work', 'config', key, 'true');
  const files = () =>
    readdirSync(box.path('work/.git'), { recursive: true, encoding: 'utf8' }).filter(
      (file) => !/^(refs\/prefetch|objects\/pack\/pack-)/.test(file),
    );
  const others = async () => [
    files(),
    await box.git('work', 'for-each-ref', 'refs/heads', 'refs/remotes', 'refs/tags'),
  ];
  const before = await others();

  await box.commit('source', { a: '1' });
  await box.git('source', 'tag', '-m', 'Release', 'v1');
  const id = await host.push({ a: '2' }, 'HEAD', 'v1', ':old', 'HEAD:refs/heads/skipped');
  await call('attend', { returned: true });
  await agent.reaches('work', id);
  await call('prefetch');
  expect(await agent.prefetched('work')).toEqual({ 'refs/prefetch/remotes/origin/main': id });
  expect(await others()).toEqual(before);
  expect(existsSync(box.path('hooked'))).toBe(false);
  expect(agent.litter('work')).toEqual([]);
  expect((await call('incomingBranches', { limit: 5 })).branches).toMatchObject([
    { name: 'origin/main', commits: 2 },
  ]);
  expect(await agent.dht('work', 'status')).toMatch(/live \(not a cluster/);
  expect(await agent.dht('work', 'packs')).toMatch(/not a cluster.*\n.*pack-\w+ .*objects?, prefetched/);

  // An unchanged remote costs one listing of its refs.
  const posts = fetches();
  expect(await agent.dht('work', 'health')).toMatch(/healthy\n.*plain remote \(http\): refs listed in \d+/);
  expect(fetches()).toBe(posts + 1);

  const { stderr } = await box.tryGit('work', ['fetch'], { env: { GIT_TRACE_PACKET: '1' } });
  expect(stderr).toMatch(/new tag.*v1/);
  expect(stderr).not.toContain('packfile');
  await box.git('work', 'fsck', '--connectivity-only');

  host.status = 503;
  expect((await call('health')).repositories).toMatchObject([
    { state: 'down', problems: [expect.stringContaining('503')] },
  ]);
  expect(await agent.remote('work')).toMatchObject({ state: 'offline', plain: true });
  host.status = 0;
  await call('pause');
  const later = await host.push();
  await call('health');
  await agent.reaches('work', id);
  await call('resume');
  await agent.reaches('work', later);
});

test('the observed history keeps force pushes and deletions across a restart, and gives their commits back', async () => {
  const { box, host, agent, call, registered } = await plainProject();
  await registered(HOSTED);
  await box.git('work', 'remote', 'set-url', 'origin', `../${HOSTED}`);
  await call('prefetch');
  const lost = await host.push({ a: '1' }, 'HEAD', 'HEAD:refs/heads/topic');
  await call('prefetch');
  await box.git('source', 'reset', '-q', '--hard', 'HEAD~');
  const forced = await host.push({ a: '2' }, '+HEAD', ':topic');
  await call('prefetch');
  await (await agent.client()).stopAgent();

  const { stdout, stderr } = await agent.tryDht('work', 'history');
  expect(stdout).toMatch(new RegExp(`main +${lost.slice(0, 8)}...${forced.slice(0, 8)} FORCED +- +change`));
  expect(stderr).toContain('the agent has observed');
  const first = await call('history', { ref: 'topic', limit: 1 });
  expect(first.updates).toMatchObject([{ kind: 'deleted', oldId: lost, version: 2 }]);
  expect((await call('history', { ref: 'topic', page: first.nextPage })).updates).toMatchObject([
    { kind: 'created' },
  ]);
  expect((await call('history', { search: 'MAIN' })).updates.map(({ kind }) => kind)).toEqual([
    'forced',
    'advanced',
  ]);
  expect((await call('clusterRefs')).refs).toEqual([{ ref: 'refs/heads/main', id: forced }]);
  await expect(call('planRestore', { ref: 'topic', version: 2 })).rejects.toThrow(
    /not a cluster.*local branch/,
  );

  await box.git('work', 'gc', '-q', '--prune=now');
  await call('createBranch', { branch: 'rescued', id: lost });
  expect(await box.git('work', 'show', 'rescued:a')).toBe('1');
  await call('unregister');
  expect(readdirSync(`${agent.home}/observed`)).toEqual([]);
});

test('the default branch is found although its name and that of the remote are not ASCII', async () => {
  const { box, host, call, registered } = await plainProject();
  // The last byte of the branch's name is a space in Latin-1.
  const base = await host.push({}, 'HEAD:refs/heads/voilà');
  await box.git(HOSTED, 'symbolic-ref', 'HEAD', 'refs/heads/voilà');
  await registered(box.path(HOSTED), '--origin=équipe');
  await host.push({}, 'HEAD:refs/heads/topic');
  await call('prefetch');
  expect((await call('incomingBranches', { limit: 9 })).branches).toMatchObject([
    { name: 'équipe/topic', base, commits: 1 },
  ]);
  expect((await call('clusterRefs')).refs[0].ref).toBe('refs/heads/voilà');
});

test.each([['--depth=1'], ['--filter=blob:none']])('a clone with %s stays one', async (flag) => {
  const { box, host, agent, call, registered } = await plainProject();
  await box.git(HOSTED, 'config', 'uploadpack.allowFilter', 'true');
  await host.push({ a: '1' });
  await registered(host.url, flag);
  const id = await host.push({ a: '2' });
  await call('prefetch');
  await agent.reaches('work', id);
  const objects = await box.git('work', 'rev-list', '--objects', '--missing=print', id);
  expect(objects.match(/^\w+$/gm)).toHaveLength(flag === '--depth=1' ? 2 : 3);
  expect(objects.includes('?')).toBe(flag !== '--depth=1');
  await box.git('work', 'fsck');
});

test('the packs stay few', async () => {
  const { box, host, call, registered } = await plainProject();
  await registered(box.path(HOSTED));
  for (let count = 0; count < 11; count++) await host.push({ a: String(count) }).then(() => call('prefetch'));
  await expect.poll(async () => (await call('packs')).repositories[0].local.length).toBeLessThan(7);
  await box.git('work', 'fsck');
});

test('an expired password gives one state and no prompt or retry, and stays stored; an unknown helper needs trust', async () => {
  const { box, host, agent, call, script, registered } = await plainProject();
  const stored = `http://me:secret@${new URL(host.url).host}\n`;
  writeFileSync(box.path('.git-credentials'), stored);
  await box.git('.', 'config', '--global', 'credential.helper', 'store');
  host.password = 'secret';
  const askpass = script('askpass', `touch "${box.path('asked')}"`);
  box.env.SSH_ASKPASS = askpass;
  await registered();
  await box.git('work', 'config', 'core.askPass', askpass);
  await call('prefetch');
  const kept = readFileSync(box.path('.git-credentials'), 'utf8');

  host.password = 'renewed';
  expect((await agent.tryDht('work', 'prefetch')).stderr).toMatch(/authentication failed/);
  expect(readFileSync(box.path('.git-credentials'), 'utf8')).toBe(kept);
  host.requests.length = 0;
  await call('attend', { returned: true });
  expect((await call('health')).repositories[0].problems).toEqual([
    expect.stringContaining('authentication failed'),
  ]);
  expect(await agent.remote('work')).toMatchObject({
    state: 'paused',
    pausedBy: 'credentials',
    untrusted: false,
  });
  expect(host.requests).toEqual([]);

  const helper = script(
    'helper',
    `echo "$1" >> "${box.path('helped')}"; echo username=me; echo password=renewed`,
  );
  await box.git('work', 'config', 'credential.helper', '');
  await box.git('work', 'config', '--add', 'credential.helper', helper);
  await expect.poll(() => agent.remote('work')).toMatchObject({ state: 'paused', untrusted: true });
  expect(existsSync(box.path('helped'))).toBe(false);
  const id = await host.push();
  await box.git('work', 'config', 'dht.trustLogin', 'true');
  await agent.reaches('work', id);
  expect(readFileSync(box.path('helped'), 'utf8')).toMatch(/^(get\n)+$/);
  expect(existsSync(box.path('asked'))).toBe(false);
});

test('a server that only git can log in to is found to be plain', async () => {
  const { box, host, agent, registered } = await plainProject();
  host.password = 'secret';
  await registered(host.url, '-c', `http.extraHeader=Authorization: Basic ${btoa('me:secret')}`);
  expect(await agent.remote('work')).toMatchObject({ state: 'live', plain: true, outcome: 'succeeded' });
  await agent.reaches('work', await box.git('source', 'rev-parse', 'HEAD'));
});

test('a plain host that lacks the repository is polled, and so backed off from', async () => {
  const { box, host, agent, call } = await plainProject();
  await box.git('.', 'init', '-q', 'work');
  await box.git('work', 'remote', 'add', 'origin', host.url);
  host.status = 404;
  expect((await call('register')).remotes).toMatchObject([{ state: 'missing', plain: true }]);
  host.status = 0;
  await call('prefetch');
  await agent.reaches('work', await box.git('source', 'rev-parse', 'HEAD'));
});

test.each(['stopped', 'killed'])(
  'one fetch waits for another, and an agent that is %s leaves no process or file',
  async (ending) => {
    const { box, host, agent, script, registered } = await plainProject();
    box.env.GIT_DHT_MAX_FETCHES = '1';
    await registered(box.path(HOSTED));
    await box.git('.', 'clone', '-q', HOSTED, 'second');
    const hook = script('stall', `echo $$ >> "${box.path('pids')}"; "$@" | head -c 100; exec sleep 600`);
    await box.git('.', 'config', '--global', 'uploadpack.packObjectsHook', hook);
    const id = await host.push({ a: '1' });
    for (const folder of ['work', 'second']) await agent.call('register', { path: box.path(folder) });
    const pids = () => readFileSync(box.path('pids'), 'utf8').trim().split('\n');
    await expect
      .poll(() => ['work', 'second'].every((folder) => agent.litter(folder).length > 0) && pids())
      .toHaveLength(1);

    await (ending === 'killed' ? agent.kill() : (await agent.client()).stopAgent());
    await expect.poll(() => pids().filter(runs)).toEqual([]);
    expect(pids()).toHaveLength(1);
    if (ending === 'stopped') return expect(agent.litter('work')).toEqual([]);
    await box.git('.', 'config', '--global', '--unset', 'uploadpack.packObjectsHook');
    await agent.client();
    for (const folder of ['work', 'second']) {
      await agent.reaches(folder, id);
      await expect.poll(() => agent.litter(folder)).toEqual([]);
    }
  },
);
