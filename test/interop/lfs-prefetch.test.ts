// The agent's prefetch of LFS files, with the real git-lfs. `git pull` is the judge: it must have nothing to download.
import { createHash } from 'node:crypto';
import {
  appendFileSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { delimiter } from 'node:path';
import { json } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { basicHeader } from '../../platform/http/proxy.ts';
import { TestAgent } from '../support/agent.ts';
import { gitServer } from '../support/git-server.ts';
import { startNodeProcess } from '../support/node-process.ts';
import { sandbox } from '../support/sandbox.ts';
import { startSshd } from '../support/sshd.ts';
import { HOSTED, plainHost } from '../support/upstream.ts';
import { condaProgram } from './tools.ts';

const ATTRIBUTES = '*.bin filter=lfs -text\n';

/** A plain host that also serves LFS downloads, and an agent. The source repository holds pointers, and runs no filter. */
async function lfsHost({ installed = true } = {}) {
  const box = sandbox();
  mkdirSync(box.path('bin'));
  const install = () => symlinkSync(condaProgram('host', 'git-lfs'), box.path('bin/git-lfs'));
  box.env.PATH = box.path('bin') + delimiter + box.env.PATH;
  if (installed) install();
  // This hides a git-lfs of the machine.
  else writeFileSync(box.path('bin/git-lfs'), '#!/bin/sh\nexit 127\n', { mode: 0o755 });
  const [host, agent] = [await plainHost(box), new TestAgent(box)];
  const contents = new Map<string, string>();
  const lfs = { downloads: [] as string[], batches: 0, password: '', hangs: false };
  host.intercept = (request, response) => {
    if (!request.url.includes('/info/lfs/')) return false;
    const isBatch = request.url.endsWith('/batch');
    if (isBatch) lfs.batches++;
    if (lfs.hangs) return true;
    if (lfs.password && request.headers.authorization !== basicHeader('me', lfs.password))
      return response.writeHead(401, { 'www-authenticate': 'Basic realm="lfs"' }).end();
    if (!isBatch) {
      const content = contents.get(request.url.split('/').at(-1))!;
      lfs.downloads.push(content);
      return response.end(content);
    }
    const header = { Authorization: request.headers.authorization };
    return json(request).then(({ objects }) => {
      const answers = objects.map((object) =>
        contents.has(object.oid)
          ? {
              ...object,
              actions: { download: { href: `${host.url}/info/lfs/objects/${object.oid}`, header } },
            }
          : { ...object, error: { code: 404, message: 'Object does not exist' } },
      );
      response
        .setHeader('content-type', 'application/vnd.git-lfs+json')
        .end(JSON.stringify({ objects: answers }));
    });
  };
  function pointer(content: string, { stored = true } = {}) {
    const oid = createHash('sha256').update(content).digest('hex');
    if (stored) contents.set(oid, content);
    return `version https://git-lfs.github.com/spec/v1\noid sha256:${oid}\nsize ${content.length}\n`;
  }
  await host.push({ '.gitattributes': ATTRIBUTES, 'old.bin': pointer('old') });
  const filter = ['-c', 'filter.lfs.process=git-lfs filter-process', '-c', 'filter.lfs.required=true'];

  return {
    box,
    host,
    agent,
    lfs,
    pointer,
    install,
    /** Clones without the LFS files, and registers the clone with `settings`. */
    async clone(settings: Record<string, string> = { 'dht.prefetchLfs': 'true' }, ...flags: string[]) {
      await box.git('.', 'clone', '-q', ...flags, host.url, 'work');
      for (const setting of Object.entries(settings)) await box.git('work', 'config', ...setting);
      await agent.dht('work', 'register');
    },
    /** Pulls with the LFS filter, and returns what that downloads. */
    async pull(folder = 'work') {
      const before = lfs.downloads.length;
      await box.git(folder, ...filter, 'pull', '-q', '--ff-only');
      return lfs.downloads.splice(before).sort();
    },
    warnings: async () => (await agent.remote('work')).warnings ?? [],
  };
}

test('it is off by default; once on, a pull downloads nothing, and only the LFS store has changed', async () => {
  const { box, host, agent, lfs, pointer, clone, pull } = await lfsHost();
  await clone({});
  await host.push({
    'a.bin': pointer('a'),
    'deep/é -x.bin': pointer('b'),
    'copy.bin': pointer('a'),
    'sample.txt': pointer('no filter'),
    'art/.gitattributes': '*.psd filter=lfs\n*.bin -filter\n',
    'art/c.psd': pointer('c'),
    'art/d.bin': pointer('filter is off'),
  });
  await agent.dht('work', 'prefetch');
  expect(lfs.batches).toBe(0);

  lfs.password = 'pä:ss';
  const logins = box.path('logins');
  writeFileSync(logins, `${host.url.replace('//', `//me:${encodeURIComponent(lfs.password)}@`)}\n`);
  await box.git('.', 'config', '--global', 'credential.helper', `store --file=${logins}`);
  const files = () =>
    readdirSync(box.path('work'), { recursive: true, withFileTypes: true })
      .filter((entry) => entry.isFile() && !entry.parentPath.includes('.git/lfs'))
      .map(({ parentPath, name }) => [parentPath, name, readFileSync(`${parentPath}/${name}`, 'latin1')]);
  const before = files();
  await box.git('.', 'config', '--global', 'dht.prefetchLfs', 'true');
  const global = readFileSync(box.path('.gitconfig'), 'utf8');
  await expect.poll(async () => (await agent.remote('work')).lfs).toEqual({ files: 3, bytes: 3 });
  expect(lfs.downloads.splice(0).sort()).toEqual(['a', 'b', 'c']);
  expect([files(), readFileSync(box.path('.gitconfig'), 'utf8')]).toEqual([before, global]);
  expect(await agent.dht('work', 'status')).toContain('3 LFS files (3 bytes) ready for the next pull');

  const { batches } = lfs;
  expect([await pull(), lfs.batches]).toEqual([[], batches]);
  expect(readFileSync(box.path('work/art/c.psd'), 'utf8')).toBe('c');
  await expect.poll(async () => (await agent.remote('work')).lfs).toBeUndefined();
});

test("each worktree gets its own branch's files, within its sparse checkout, the filters and lfs.storage", async () => {
  const { box, host, agent, lfs, pointer, clone, pull } = await lfsHost();
  await host.push({ '.lfsconfig': '[lfs]\nfetchexclude = video\n' });
  await box.git('source', 'push', '-q', 'origin', 'HEAD:refs/heads/topic', 'HEAD:refs/heads/other');
  await box.git(HOSTED, 'config', 'uploadpack.allowFilter', 'true');
  const settings = {
    'dht.prefetchLfs': 'true',
    'lfs.storage': box.path('store'),
    'lfs.fetchinclude': '*.bin',
  };
  await clone(settings, '--filter=blob:none');
  await box.git('work', 'branch', '-q', 'other', 'origin/other');
  await box.git('work', 'worktree', 'add', '-q', '../second', 'topic');
  await box.git('second', 'sparse-checkout', 'set', '--sparse-index', 'in/side');
  await host.push({
    'video/a.bin': pointer('v'),
    'm.bin': pointer('m'),
  });
  await box.git('source', 'reset', '-q', '--hard', 'HEAD~');
  const topic = {
    'in/side/a.bin': pointer('in'),
    'in/b.bin': pointer('parent'),
    'in/not/c.bin': pointer('out'),
  };
  await host.push(topic, 'HEAD:topic');
  await box.git('source', 'reset', '-q', '--hard', 'HEAD~');
  await host.push({ 'o.bin': pointer('other') }, 'HEAD:other');
  await agent.dht('work', 'prefetch');
  expect(lfs.downloads.splice(0).sort()).toEqual(['in', 'm', 'parent']);
  expect([await pull(), await pull('second'), existsSync(box.path('work/.git/lfs/objects'))]).toEqual([
    [],
    [],
    false,
  ]);

  await box.git('work', 'worktree', 'add', '-q', '../third', 'other');
  await expect.poll(() => lfs.downloads).toEqual(['other']);
});

test('the smallest files that fit the limit are prefetched, and the status names the rest once', async () => {
  const { box, host, agent, lfs, pointer, clone, pull, warnings } = await lfsHost();
  await clone({ 'dht.prefetchLfs': 'true', 'dht.prefetchLfsLimit': 'lots' });
  const [small, medium, large] = [100, 600, 700].map((length) => 'x'.repeat(length));
  await host.push({ 'a.bin': pointer(large), 'b.bin': pointer(small), 'c.bin': pointer(medium) });
  expect(await agent.tryDht('work', 'prefetch')).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('dht.prefetchLfsLimit is "lots"; set it to a size such as'),
  });
  await box.git('work', 'config', 'dht.prefetchLfsLimit', '1k');
  await agent.dht('work', 'prefetch');
  await agent.dht('work', 'prefetch');
  expect(lfs.downloads.splice(0).sort()).toEqual([small, medium]);
  const message = expect.stringContaining('1 file (700 bytes), because the limit is 1.0 KiB');
  expect(await warnings()).toEqual([{ kind: 'lfs-limit', message }]);
  expect(await pull()).toEqual([large]);
  await expect.poll(warnings).toEqual([]);
});

test("a teammate's .lfsconfig leads to no other server, and no program of the user's runs", async () => {
  const { box, host, agent, lfs, pointer, clone, warnings } = await lfsHost();
  const requests: string[] = [];
  const other = await gitServer(
    box,
    (request, response) => requests.push(request.url) && response.writeHead(404).end(),
  );
  const program = box.path('program');
  writeFileSync(program, `#!/bin/sh\ntouch ${box.path('ran')}\n`, { mode: 0o755 });
  const agents = { 'lfs.standalonetransferagent': 'x', 'lfs.customtransfer.x.path': program };
  await clone({ 'dht.prefetchLfs': 'true', 'core.askpass': program, ...agents });
  const lfsConfig = `[lfs]\nurl = ${other}/a\n[remote "origin"]\nlfsurl = ${other}/b\n[lfs "extension.x"]\nsmudge = ${program}\n`;
  await host.push({ '.lfsconfig': lfsConfig });
  await box.git('work', 'pull', '-q');
  await host.push({ 'a.bin': pointer('a'), 'b.bin': pointer('b', { stored: false }) });
  await agent.tryDht('work', 'prefetch');
  const message = expect.stringMatching(/Object does not exist.*only if you set lfs.url/);
  expect([lfs.downloads, requests, await warnings()]).toEqual([['a'], [], [{ kind: 'lfs', message }]]);

  lfs.password = 'secret';
  await box.git('work', 'config', 'credential.helper', program);
  await agent.tryDht('work', 'prefetch');
  expect((await warnings())[0].message).toContain('does not run a credential helper that may prompt');
  expect(existsSync(box.path('ran'))).toBe(false);

  await box.git('work', 'config', 'lfs.url', `${other}/mine`);
  await agent.tryDht('work', 'prefetch');
  expect(new Set(requests)).toEqual(new Set(['/mine/objects/batch']));
});

test('a wrong password is sent once, and stays stored', async () => {
  const { box, host, lfs, pointer, clone, warnings } = await lfsHost();
  const [logins, login] = [box.path('logins'), `${host.url.replace('//', '//me:wrong@')}\n`];
  writeFileSync(logins, login);
  lfs.password = 'right';
  await clone({ 'credential.helper': `store --file=${logins}` });
  const { intercept } = host;
  let sent = 0;
  host.intercept = (request, response) => (
    (sent += Number('authorization' in request.headers)),
    intercept(request, response)
  );
  await host.push({ 'a.bin': pointer('a') });
  await box.git('work', 'config', 'dht.prefetchLfs', 'true');
  await expect
    .poll(warnings)
    .toEqual([{ kind: 'lfs', message: expect.stringContaining('authentication failed') }]);
  expect([sent, readFileSync(logins, 'utf8')]).toEqual([1, login]);
});

test('neither a missing git-lfs nor a server that hangs holds up Git, and a pause stops the download', async () => {
  const { box, host, agent, lfs, pointer, clone, install, warnings } = await lfsHost({ installed: false });
  await clone();
  await host.push({ text: 'no LFS file' });
  await agent.dht('work', 'prefetch');
  expect(await warnings()).toEqual([]);
  await host.push({ 'a.bin': pointer('a') });
  await agent.tryDht('work', 'prefetch');
  expect(await agent.remote('work')).toMatchObject({
    state: 'live',
    warnings: [{ kind: 'lfs', message: expect.stringContaining('cannot run git-lfs; install it') }],
  });

  await box.run('.', 'rm', ['bin/git-lfs']);
  install();
  lfs.hangs = true;
  const { intercept } = host;
  let open = 0;
  host.intercept = (request, response) => {
    if (request.url.endsWith('/batch')) {
      open++;
      response.on('close', () => open--);
    }
    return intercept(request, response);
  };
  const prefetch = () => agent.call('prefetch', { path: box.path('work') });
  await prefetch();
  await expect.poll(() => open).toBe(1);
  const id = await host.push({ 'b.bin': pointer('b') });
  await prefetch();
  await agent.reaches('work', id);
  await agent.dht('work', 'pause');
  await expect.poll(() => open).toBe(0);

  lfs.hangs = false;
  await prefetch();
  expect(lfs.downloads).toEqual([]);
  await agent.dht('work', 'resume');
  await expect.poll(() => agent.remote('work')).toMatchObject({ lfs: { files: 2 } });
  expect(await warnings()).toEqual([]);
});

test('a remote that is a relative path gives its files too', async () => {
  const { box, agent, host, pointer, clone, pull } = await lfsHost();
  await clone();
  await box.git('work', 'remote', 'set-url', 'origin', `../${HOSTED}`);
  const text = pointer('local', { stored: false });
  const [oid, first, second] = /(\w\w)(\w\w)\w{60}/.exec(text)!;
  mkdirSync(box.path(HOSTED, 'lfs/objects', first, second), { recursive: true });
  writeFileSync(box.path(HOSTED, 'lfs/objects', first, second, oid), 'local');
  await host.push({ 'a.bin': text });
  expect(await agent.dht('work', 'prefetch')).toContain('origin: 1 LFS file (5 bytes) ready');
  await box.git('work', 'remote', 'set-url', 'origin', host.url);
  expect(await pull()).toEqual([]);
});

test('an SSH remote is asked for its LFS server, with a key that needs no prompt', async () => {
  const { box, agent, host, lfs, pointer, clone } = await lfsHost();
  const sshd = await startSshd(box);
  lfs.password = 'from ssh';
  const answer = { href: `${host.url}/info/lfs`, header: { Authorization: basicHeader('me', lfs.password) } };
  const script = `case $SSH_ORIGINAL_COMMAND in git-lfs-authenticate*) echo '${JSON.stringify(answer)}';; git-upload-pack*) eval "$SSH_ORIGINAL_COMMAND";; *) exit 1;; esac`;
  writeFileSync(box.path('ssh/serve'), script);
  appendFileSync(box.path('ssh/sshd_config'), `\nForceCommand sh ${box.path('ssh/serve')}\n`);
  await clone({
    'dht.prefetchLfs': 'true',
    'core.sshCommand': sshd.command,
    'remote.origin.url': sshd.url(HOSTED),
  });
  await host.push({ 'a.bin': pointer('a') });
  await agent.dht('work', 'prefetch');
  expect(lfs.downloads).toEqual(['a']);
});

test("a configured cache gives the files with the host's login, and the host does while the cache is down", async () => {
  const { box, host, agent, lfs, pointer, clone, pull } = await lfsHost();
  const { origin } = new URL(host.url);
  const node = await startNodeProcess(box, '--upstream', `h=${origin}`, '--upstream-poll-seconds', '1');
  host.password = lfs.password = 'secret';
  writeFileSync(box.path('.git-credentials'), origin.replace('//', '//me:secret@'));
  await box.git('.', 'config', '--global', 'credential.helper', 'store');
  await box.git('.', 'config', '--global', `dht.${origin}/.cache`, `${node.url}/h/`);
  await clone();
  await host.push({ 'a.bin': pointer('a') });
  await expect.poll(() => agent.remote('work')).toMatchObject({ lfs: { files: 1 } });
  const metrics = await (await fetch(`${node.url}/-/metrics`)).text();
  expect(metrics).toContain('git_dht_upstream_downloads_total{upstream="h",kind="lfs"} 1');

  await node.stop();
  await host.push({ 'b.bin': pointer('b') });
  await agent.dht('work', 'prefetch');
  expect([lfs.downloads.splice(0), await pull()]).toEqual([['a', 'b'], []]);
});

test('on a cluster, git dht push uploads the files, and a dht:: remote has them prefetched', async () => {
  const { box, agent } = await lfsHost();
  const node = await startNodeProcess(box);
  await box.git('.', 'lfs', 'install', '--skip-repo');
  await box.git('.', 'init', '-q', 'author');
  await box.git('author', 'remote', 'add', 'origin', node.repo());
  await box.commit('author', { '.gitattributes': ATTRIBUTES });
  await box.git('author', 'push', '-q', 'origin', 'main');
  await box.git('.', 'clone', '-q', '-c', 'dht.prefetchLfs=true', `dht::${node.repo()}`, 'work');
  await agent.dht('work', 'register');
  for (const [name, target] of Object.entries({ 'a.bin': 'origin', 'b.bin': node.repo() })) {
    await box.commit('author', { [name]: `the content of ${name}` });
    await agent.dht('author', 'push', '-q', target, 'main');
  }
  await expect.poll(() => agent.remote('work')).toMatchObject({ lfs: { files: 2 } });
  await box.git('work', 'config', 'remote.origin.url', node.repo());
  await box.git('work', 'config', 'remote.origin.vcs', 'dht');
  await box.git('work', 'fetch', '-q');
  await node.stop();
  await box.git('work', 'merge', '-q');
  expect(readFileSync(box.path('work/b.bin'), 'utf8')).toBe('the content of b.bin');
});
