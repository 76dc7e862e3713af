// A real nginx in front of a node: with its defaults, and as docs/proxies.md sets it up, at the root and under a path.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { freePort, startServer, untilItWorks } from '../cluster/servers.ts';
import { TestAgent } from '../support/agent.ts';
import { NodeProcess } from '../support/node-process.ts';
import { noise } from '../support/noise.ts';
import { sandbox } from '../support/sandbox.ts';
import { installLfs } from './tools.ts';

const DOCUMENTED = /```nginx\n([^]*?)```/.exec(
  readFileSync(join(import.meta.dirname, '../../docs/proxies.md'), 'utf8'),
)![1];
const DEFAULTS = 'location /git/ { proxy_pass http://127.0.0.1:7410/; }';

/** `location` is written for the path /git/ and the port 7410. The node wants a token, and advertises its own address. */
async function behindNginx(location: string, path: string) {
  const box = sandbox();
  const node = new NodeProcess(box, undefined, ['--advertise', 'http://127.0.0.1:0']);
  const token = (
    await box.run('.', 'git-dht-node', ['token', 'create', '--data', node.data, 'me', 'admin:team/*'])
  ).stdout.trim();
  await node.start();
  const origin = `http://127.0.0.1:${await freePort()}`;
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
    (kind) => `${kind}_temp_path ${box.path(kind)};`,
  );
  const server = `server { listen ${new URL(origin).host}; ${location.replaceAll('/git/', `${path}/`).replace('http://127.0.0.1:7410', node.url)} }`;
  const main = `daemon off; master_process off; pid ${box.path('nginx.pid')}; events {}`;
  writeFileSync(box.path('nginx.conf'), `${main} http { access_log off; ${temporary.join(' ')} ${server} }`);
  const nginx = await startServer(
    '/usr/sbin/nginx',
    ['-e', 'stderr', '-p', box.root, '-c', box.path('nginx.conf')],
    box.path('nginx.log'),
  );
  box.defer(nginx.kill);
  await untilItWorks(() => fetch(`${origin}${path}/-/live`).then((response) => response.text()), 30);

  writeFileSync(box.path('.netrc'), `machine 127.0.0.1 login me password ${token}\n`);
  const [base, agent] = [origin + path, new TestAgent(box)];
  const url = `${base}/team/project.git`;
  await box.git('.', 'init', '-q', 'source');
  async function push(bytes = 10) {
    const id = await box.commit('source', { file: noise(String(Math.random()), bytes) });
    await box.git('source', 'push', '-q', url, 'main');
    return id;
  }
  await push();
  return { box, node, agent, base, url, push };
}

test.each(['', '/git'])(
  'with its defaults under "%s/", git works, the agent polls, and all else names the cause',
  async (path) => {
    const { box, agent, base, url, push } = await behindNginx(DEFAULTS, path);
    await agent.dht('.', 'clone', url, 'work');
    const id = await push();
    await agent.dht('work', 'prefetch');
    await agent.reaches('work', id);
    expect(await agent.dht('work', 'status')).not.toContain('not a cluster');
    for (const command of [
      ['status'],
      ['doctor'],
      ['health', url],
      ['repo', 'list', base],
      ['repo', 'create', `${base}/team/new.git`],
      ['repo', 'gc', url],
    ]) {
      const { stdout, stderr } = await agent.tryDht('work', ...command);
      expect(stdout + stderr, command.join(' ')).toContain('does not let WebSocket connections through');
    }

    await box.git('work', 'pull', '-q', `dht::${url}`, 'main');
    const own = await box.commit('work', { own: '1' });
    await agent.dht('work', 'push');
    expect(await box.git('.', 'ls-remote', url, 'main')).toContain(own);
    // By default nginx takes a request of 1 MiB at most.
    await box.commit('work', { large: noise('large', 3 << 20) });
    expect((await box.tryGit('work', ['push'])).stderr).toContain('413');
  },
);

test.each(['', '/git'])('as documented under "%s/", everything works', async (path) => {
  const { box, node, agent, base, url, push } = await behindNginx(DOCUMENTED, path);
  await push(3 << 20);
  await agent.dht('.', 'clone', url, 'work');
  expect((await agent.call('explain', { path: box.path('work') })).exchange.origin).toBe('clone');
  await agent.dht('work', 'health');
  await agent.reaches('work', await push());
  expect(await agent.remote('work')).toEqual(expect.not.objectContaining({ plain: true }));
  await agent.dht('work', 'doctor');

  // The agent knows the node's own address by now. Under a path, the remote's URL would name another repository there.
  await agent.dht('.', 'agent', 'stop');
  await box.git('work', 'pull', '-q');
  const own = await box.commit('work', { own: '1' });
  await agent.dht('work', 'push');
  expect(await box.git('.', 'ls-remote', node.repo(), 'main')).toContain(own);

  const renamed = `${base}/team/renamed.git`;
  expect(await agent.dht('.', 'repo', 'rename', url, 'team/renamed')).toContain(renamed);
  for (const listed of [base, `${base}/`, `${base}/team`])
    expect((await agent.dht('.', 'repo', 'list', listed)).split(' ')[0]).toBe(renamed);
  expect((await box.tryGit('source', ['pull', url, 'main'])).stderr).toContain(`redirecting to ${renamed}`);
  await agent.reaches('work', await push());
});

test('as documented under a path, Git LFS sends and gets its objects through the proxy', async () => {
  const { box, url, push } = await behindNginx(DOCUMENTED, '/git');
  await installLfs(box);
  await box.git('source', 'lfs', 'track', 'file');
  await push(3 << 20);
  const { stderr } = await box.tryGit('.', ['clone', url, 'work'], { env: { GIT_TRACE: '1' } });
  expect(stderr).toContain(`HTTP: GET ${url}/info/lfs/objects/`);
  expect(readFileSync(box.path('work/file')).equals(readFileSync(box.path('source/file')))).toBe(true);
});
