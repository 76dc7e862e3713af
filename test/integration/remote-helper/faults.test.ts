import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { expect, test } from 'vitest';
import { socketFolder, socketPath } from '../../../agent/client/paths.ts';
import { DhtError } from '../../../shared/errors.ts';
import { FaultyNode } from '../../support/agent-faulty-node.ts';
import { TestAgent } from '../../support/agent.ts';
import { sandbox } from '../../support/sandbox.ts';
import { twins } from './twins.ts';

const HANDED_OVER = ['left to HTTP'];

test.each([0, 1])(
  'protocol version %i fetches over HTTP, with its options, and pushes through the agent',
  async (version) => {
    const { box, publish, same, commit, prepare, expectSameClones, expectSameRemotes } = await twins();
    await publish();
    await box.git('.', 'config', '--global', 'protocol.version', String(version));
    expect((await same('.', 'clone --depth=1 URL work', HANDED_OVER)).status).toBe(0);
    expect(await prepare('work', 'rev-list --count HEAD')).toEqual(['1', '1']);
    await same('work', 'fetch -q --unshallow --no-tags', HANDED_OVER);
    await commit('work', 'one');
    await same('work', 'push', ['list for-push', 'push']);
    await expectSameClones('work');
    await expectSameRemotes();
  },
);

test('what the agent would not see or cannot do is left to HTTP', async () => {
  const { box, node, publish, same, commit, prepare, expectSameRemotes } = await twins();
  await publish();
  await same('.', 'clone -q URL work', ['ls-refs', 'fetch']);
  await same('work', '-c http.extraHeader=X:1 fetch', []);
  await same('work', '-c credential.helper= fetch', []);
  await same('work', '--namespace=one fetch', []);
  await same('work', '-c color.ui=false fetch', ['ls-refs']);

  await prepare('.', 'clone -q URL lender');
  const [, id] = await commit('lender', 'borrowed');
  const env = { GIT_ALTERNATE_OBJECT_DIRECTORIES: box.path('dht/lender/.git/objects') };
  await same('work', `push origin ${id}:refs/heads/borrowed`, [], { env });
  await commit('work', 'one');
  const signed = ['list for-push', ...HANDED_OVER];
  expect((await same('work', 'push --signed', signed)).stderr).toContain('does not support --signed');
  expect((await same('work', 'push --signed=if-asked -o one', signed)).status).toBe(0);
  expect(await expectSameRemotes()).toContain(`${id}\trefs/heads/borrowed`);

  await prepare('.', 'init -q --object-format=sha256 longer');
  await commit('longer', 'one');
  expect((await same('longer', 'push URL main:longer', signed)).stderr).toContain('hash algorithm');
  await node.stop();
  const { status, stderr } = await box.tryGit('dht/work', ['fetch']);
  expect([status, stderr]).toEqual([128, expect.stringContaining('unable to access')]);
});

test('without a usable agent, the helper warns and uses HTTP', async () => {
  const { box, agent, publish, remote, expectSameRemotes } = await twins();
  await publish();
  mkdirSync(socketFolder(agent.home), { recursive: true, mode: 0o700 });
  writeFileSync(box.path('agent-home/state.json'), 'damaged');
  const clone = await box.tryGit('.', ['clone', '-q', remote('dht'), 'work']);
  expect([clone.status, clone.stderr]).toEqual([
    0,
    expect.stringMatching(/^warning: using plain HTTP.*could not start/),
  ]);

  const refusal = { agentVersion: '0.0.1', pid: 0, error: { code: 'UNSUPPORTED', message: 'it is too old' } };
  const home = box.path('old');
  mkdirSync(socketFolder(home), { recursive: true, mode: 0o700 });
  const old = createServer((socket) => socket.resume().end(`${JSON.stringify(refusal)}\n`));
  await once(old.listen(socketPath(home)), 'listening');
  box.defer(() => old.close());
  const listing = await box.tryGit('.', ['ls-remote', '--symref', remote('dht')], {
    env: { GIT_DHT_HOME: home },
  });
  expect(listing.stderr).toBe('warning: using plain HTTP, because it is too old\n');
  expect(listing.stdout.trim()).toBe(await expectSameRemotes());
});

async function faulty() {
  const box = sandbox();
  const agent = new TestAgent(box);
  await box.git('.', 'init', '-q', 'source');
  await box.commit('source', { file: 'text' });
  await box.git('.', 'init', '-q', 'work');
  const node = await new FaultyNode(box, 'source').start();
  return { box, agent, node, fetch: ['fetch', `dht::${node.url}`, 'main:copy'] };
}

test("a server that is no cluster, or wants a prompt, gets Git's own helper", async () => {
  const { box, node } = await faulty();
  const list = () => box.tryGit('.', ['ls-remote', `dht::${node.url}`]);
  node.capability = 'agent=plain';
  expect(await list()).toMatchObject({ status: 0, stdout: expect.stringContaining('\trefs/heads/main\n') });
  expect(node.connections).toBe(0);
  node.authorization = 'Basic unknown';
  expect((await list()).stderr).toMatch(/could not read Username.*prompts disabled/);
});

test('a URL that is not HTTP is refused', async () => {
  const { status, stderr } = await sandbox().tryGit('.', ['ls-remote', 'dht::ssh://127.0.0.1/project']);
  expect([status, stderr]).toEqual([128, expect.stringContaining('dht::http(s)://HOST')]);
});

test('a node that fails during the pack, or an agent that dies, fails the fetch with the cause', async () => {
  const { box, agent, node, fetch } = await faulty();
  node.sendPack = async (call, pack) => {
    await call.write(pack.subarray(0, 20));
    throw new DhtError('UNAVAILABLE', 'the disk is \x1bgone');
  };
  const failed = await box.tryGit('work', fetch);
  expect([failed.status, failed.stderr]).toEqual([128, expect.stringContaining('the disk is \\u001bgone')]);
  node.sendPack = () => agent.kill();
  const cut = await box.tryGit('work', fetch);
  expect([cut.status, cut.stderr]).toEqual([
    128,
    expect.stringContaining('agent stopped before it had finished'),
  ]);
  expect(await box.git('work', 'for-each-ref')).toBe('');
});

test.each([0, 5])('killing git %i bytes into the pack cancels the call', async (bytes) => {
  const { box, agent, node, fetch } = await faulty();
  const calls = [];
  node.sendPack = async (call, pack) => {
    if (bytes) await call.write(pack.subarray(0, bytes));
    calls.push(call);
    await once(call.signal, 'abort');
  };
  const git = spawn('git', fetch, { cwd: box.path('work'), env: box.env });
  // The helper shares this stream, so it closes only when the helper is gone too.
  const closed = once(git.stderr.resume(), 'close');
  await expect.poll(() => calls.length).toBe(1);
  git.kill('SIGKILL');
  await closed;
  await expect.poll(() => calls[0].signal.aborted).toBe(true);
  expect(agent.litter('work')).toEqual([]);
});
