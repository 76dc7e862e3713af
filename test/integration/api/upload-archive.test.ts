import { once } from 'node:events';
import { createServer, type AddressInfo } from 'node:net';
import { gunzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { GitStream } from '../../../server/service/git-stream.ts';
import { uploadArchive } from '../../../server/service/upload-archive.ts';
import { MemoryBudget } from '../../../server/worker/memory.ts';
import { readPacket } from '../../../shared/protocol/pkt-line.ts';
import { DEFAULT_LIMITS } from '../../support/limits.ts';
import { readZip } from '../../support/zip.ts';
import { ARCHIVED_HISTORY, commitText, serving } from './fixtures.ts';

/** Serves upload-archive over `git://`, which is a stateful stream like SSH's. */
async function setUp(history: string) {
  const { box, node } = await serving(history);
  const resources = { memory: new MemoryBudget(64 * 2 ** 20), limits: DEFAULT_LIMITS };
  const server = createServer({ allowHalfOpen: true }, async (socket) => {
    const stream = new GitStream({ input: socket.on('error', () => {}), output: socket, stateless: false });
    const name = /\/(.*)\.git\0/.exec(String(await readPacket(stream.input)))![1];
    const caller = await node.git.authenticator.authenticate('');
    await node.git.dispatcher.dispatch(
      { name, caller, address: 'test', operation: 'uploadArchive' },
      (request) => uploadArchive(resources, request, stream),
    );
    socket.end();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  box.defer(() => server.close());
  const url = `git://127.0.0.1:${(server.address() as AddressInfo).port}/team/project.git`;
  const remote = (...args: string[]) => box.tryGit('.', ['archive', `--remote=${url}`, ...args]);
  async function both(...args: string[]) {
    const [ours, git] = await Promise.all([remote(...args), box.gitBytes('source', ['archive', ...args])]);
    expect(ours.stderr).toBe('');
    return [ours.bytes, git];
  }
  return { box, node, url, resources, remote, both };
}

/** A difference shows as lines of text. */
const blocks = (tar: Buffer) => tar.toString('latin1').replace(/\0+/g, (zeros) => `<${zeros.length}>\n`);

test("a tar archive has the same bytes as git's", async () => {
  const { both, resources } = await setUp(ARCHIVED_HISTORY);
  for (const args of [
    ['main'],
    ['--prefix=project-1.0//', 'v0', 'bin', 'vendor/module/', './src/deep/b.c'],
    ['main', '--prefix', `${'long'.repeat(30)}-`, '--format', 'tar', '--', '*.c', 'star\\*'],
    ['main', 'src', ':!*.h', ':(glob)*.md', ':(literal)star*'],
    ['main', ':(exclude)large*', ':^src/deep'],
    ['attributes'],
    ['latest', 'only', 'sub/in', 'a.tmp'],
  ]) {
    const [ours, git] = await both(...args);
    if (!ours.equals(git)) expect(blocks(ours), args.join(' ')).toBe(blocks(git));
  }
  expect(resources.memory.reserved).toBe(0);
});

test("compressed archives unpack to the same as git's", async () => {
  const { both } = await setUp(ARCHIVED_HISTORY);
  for (const args of [
    ['--format=tgz', 'main'],
    ['--format=tar.gz', '-1', 'attributes'],
  ]) {
    const [ours, git] = (await both(...args)).map((bytes) => gunzipSync(bytes));
    expect(ours.equals(git)).toBe(true);
  }
  const sizes = [];
  for (const args of [
    ['-0', 'main'],
    ['-9', 'main'],
    ['--prefix=a/', 'attributes'],
  ]) {
    const [ours, git] = await both('--format=zip', ...args);
    expect(readZip(ours)).toEqual(readZip(git));
    sizes.push(ours.length);
  }
  expect(sizes[1]).toBeLessThan(sizes[0] - 400_000);
});

test('it lists formats and members, and archives a folder at the given time', async () => {
  const { both, remote } = await setUp(commitText({ 'dir/file': 'x', 'dir/\x1b[2J': 'y' }));
  const [ours, git] = await both('--list');
  expect(ours.toString()).toBe(git.toString());
  const { stderr, bytes } = await remote('-v', '--mtime=2030-01-31 12:00:00 +0100', 'main:dir');
  expect(stderr.split(/ *\n/)).toEqual(['remote: \\u001b[2J', 'remote: file', '']);
  expect(Number.parseInt(bytes.toString('latin1', 136, 147), 8)).toBe(Date.UTC(2030, 0, 31, 11) / 1000);
});

test('git shows why a request is refused, and the audit log records it', async () => {
  const { box, node, url, remote } = await setUp(commitText({ file: 'x' }));
  for (const [args, message, outcome] of [
    [['absent'], '"absent" is no branch, tag or id here', 'NOT_FOUND'],
    [['main', 'file', '*.c'], 'this revision has no path "*.c"', 'NOT_FOUND'],
    [['main:file'], 'leads to a blob; name a tree', 'INVALID'],
    [['--format=rar', 'main'], 'NACK the format "rar" is unknown', 'INVALID'],
    [['-9', 'main'], 'NACK the format tar has no compression level', 'INVALID'],
    [['--add-file=secret', 'main'], 'NACK the option "--add-file=secret" is not supported', 'INVALID'],
    [['--mtime=yesterday', 'main'], 'NACK "yesterday" is not a time', 'INVALID'],
    [['main', ':(icase)FILE'], 'NACK the pathspec magic "icase" is not supported', 'UNSUPPORTED'],
    [[], 'NACK the revision is missing', 'INVALID'],
  ]) {
    const { status, stdout, stderr } = await remote(...args);
    expect([status === 0, stdout, stderr]).toEqual([false, '', expect.stringContaining(message)]);
    await expect.poll(() => node.audited.at(-1)).toMatchObject({ operation: 'uploadArchive', outcome });
  }
  const absent = await box.tryGit('.', ['archive', `--remote=${url.replace('project', 'absent')}`, 'main']);
  expect(absent.stderr).toContain('NACK there is no repository');
});
