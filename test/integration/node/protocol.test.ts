import { once } from 'node:events';
import { request, Server } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { deflateSync } from 'node:zlib';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { DELIMITER, encodePackets, FLUSH, type Packet } from '../../../shared/protocol/pkt-line.ts';
import { encodeDeltaHeader } from '../../../shared/pack/entry.ts';
import { writeObject } from '../../support/git-objects.ts';
import { noise } from '../../support/noise.ts';
import { idOf, indexPack, packOf, wholeEntry } from '../../support/packs.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { raw, wireClient } from '../../support/wire-client.ts';
import { hold } from '../housekeeping/fixtures.ts';
import { objectIds, published } from './fixtures.ts';

function post(repo: string, service: string, version = 0) {
  const headers = {
    'content-type': `application/x-${service}-request`,
    'git-protocol': `version=${version}`,
  };
  return request(`${repo}/${service}`, { method: 'POST', headers });
}

async function ask(repo: string, version: number, packets: Packet[]) {
  const [response] = await once(
    post(repo, 'git-upload-pack', version).end(encodePackets(packets)),
    'response',
  );
  return (await buffer(response)).toString('latin1');
}

const fetchOf = (version: number, want: string): Packet[] =>
  version === 2
    ? ['command=fetch', DELIMITER, `want ${want}`, 'done', FLUSH]
    : [`want ${want}`, FLUSH, 'done'];

describe.each([2, 0])('in protocol %i', (version) => {
  async function setUp() {
    const setup = await published();
    await setup.box.git('.', 'config', '--global', 'protocol.version', String(version));
    const traced = async (cwd: string, ...args: string[]) => {
      const { status, stderr } = await setup.box.tryGit(cwd, args, {
        env: { GIT_TRACE_CURL: '1', GIT_TRACE_CURL_NO_DATA: '1' },
      });
      expect(status, stderr).toBe(0);
      return stderr;
    };
    return { ...setup, traced };
  }

  test('a negotiation of many rounds, in gzip, ends in only what is new, with its tag and progress', async () => {
    const { box, node, traced } = await setUp();
    await box.git('.', 'clone', '-q', node.repo, 'b');
    await box.git('b', 'remote', 'remove', 'origin');
    const commit = (i) =>
      `commit refs/heads/main\ncommitter A <a@example.com> ${2e9 + i} +0000\ndata 0\n${i ? '' : 'from main^0\n'}`;
    await box.gitBytes('b', ['fast-import', '--quiet'], {
      input: Array.from({ length: 150 }, (_, i) => commit(i)).join(''),
    });
    await box.commit('a', { other: 'new' });
    await box.git('a', 'tag', '-am', 'release', 'v1');
    await box.git('a', 'push', '-q', 'origin', 'main', 'v1');

    const trace = await traced(
      'b',
      '-c',
      'fetch.unpackLimit=1',
      'fetch',
      '--progress',
      node.repo,
      'main:theirs',
    );
    expect(trace.match(/POST \S+git-upload-pack/g).length).toBeGreaterThan(3);
    expect(trace).toContain('Content-Encoding: gzip');
    expect(trace.match(/remote: Choosing objects: \d+/g)).toEqual(['remote: Choosing objects: 4']);
    expect(await box.git('b', 'cat-file', '-t', 'v1')).toBe('tag');
    expect(await traced('.', 'clone', '-q', node.repo, 'quiet')).not.toContain('remote:');
  });

  test('a tip is served after its ref has moved away', async () => {
    const { box, node, first } = await setUp();
    await box.git('a', 'commit', '-q', '--amend', '-m', 'other');
    await box.git('a', 'push', '-qf', 'origin', 'main');
    expect(await ask(node.repo, version, fetchOf(version, first))).toContain('PACK\0\0\0\x02\0\0\0\x04');
  });

  test('--deepen past a merged branch adds history, and leaves a complete clone complete', async () => {
    const { box, node } = await setUp();
    const commit = (message: string) => box.git('a', 'commit', '-q', '--allow-empty', '-m', message);
    for (const message of ['second', 'third']) await commit(message);
    await box.git('a', 'checkout', '-qb', 'side');
    for (const message of ['side 1', 'side 2']) await commit(message);
    await box.git('a', 'checkout', '-q', 'main');
    await box.git('a', 'merge', '-q', '--no-ff', '--no-edit', 'side');
    await box.git('a', 'push', '-q', 'origin', 'main');
    const length = (clone: string) => box.git(clone, 'rev-list', '--count', 'origin/main');
    await box.git('.', 'clone', '-q', '--depth=3', node.repo, 'b');
    expect(await length('b')).toBe('5');
    await box.git('b', 'fetch', '-q', '--deepen=1');
    expect(await length('b')).toBe('6');
    await box.git('.', 'clone', '-q', node.repo, 'c');
    await box.git('c', 'fetch', '-q', '--deepen=1');
    expect(await length('c')).toBe('6');
  });

  test('only --unshallow moves the boundary of a branch that is not being fetched, and HEAD can be excluded', async () => {
    const { box, node, first } = await setUp();
    for (const branch of ['side', 'main']) {
      await box.git('a', 'checkout', '-qB', branch, first);
      for (const step of [1, 2, 3]) await box.git('a', 'commit', '-q', '--allow-empty', '-m', branch + step);
    }
    await box.git('a', 'push', '-q', 'origin', 'main', 'side');
    const length = (clone: string) => box.git(clone, 'rev-list', '--count', 'origin/side');
    await box.git('.', 'clone', '-q', '--depth=1', '--no-single-branch', node.repo, 'b');
    await box.git('b', 'fetch', '-q', '--deepen=1', 'origin', 'main');
    expect([await length('b'), await box.git('b', 'rev-list', '--count', 'origin/main')]).toEqual(['1', '2']);
    await box.git('b', 'fetch', '-q', '--unshallow', 'origin', 'main');
    expect([await length('b'), await box.git('b', 'rev-parse', '--is-shallow-repository')]).toEqual([
      '4',
      'false',
    ]);
    await box.git('.', 'clone', '-q', '--shallow-exclude=HEAD', '--branch=side', node.repo, 'c');
    expect(await length('c')).toBe('3');
  });
});

test('ls-refs gives what is asked for: prefixes, peeled tags, symbolic refs and an unborn HEAD', async () => {
  const { box, node, first } = await published();
  await box.git('a', 'tag', '-am', 'release', 'v1');
  await box.git('a', 'push', '-q', 'origin', 'v1', 'main:other');
  const tag = await box.git('a', 'rev-parse', 'v1');
  const expectListed = async (repo: string, args: string[], lines: string[]) =>
    expect(await ask(repo, 2, ['command=ls-refs', DELIMITER, ...args, FLUSH])).toBe(
      encodePackets([...lines, FLUSH]).toString(),
    );
  const prefixes = ['refs/tags/', 'HEAD', 'refs/heads/m', 'refs/heads/main', 'refs/none'].map(
    (prefix) => `ref-prefix ${prefix}`,
  );
  await expectListed(node.repo, prefixes, [
    `${first} HEAD`,
    `${first} refs/heads/main`,
    `${tag} refs/tags/v1`,
  ]);
  await expectListed(
    node.repo,
    ['peel', 'symrefs', ...prefixes.slice(0, 2)],
    [`${first} HEAD symref-target:refs/heads/main`, `${tag} refs/tags/v1 peeled:${first}`],
  );

  const empty = `${node.url}/team/empty.git`;
  await (await wireClient(box, empty)).ask({ create: {} });
  await expectListed(empty, ['symrefs'], []);
  await box.git('.', '-c', 'init.defaultBranch=mine', 'clone', '-q', '--server-option=ignored', empty, 'b');
  expect(await box.git('b', 'symbolic-ref', 'HEAD')).toBe('refs/heads/main');
});

test('a push over 1 MiB, with options, is a probe and then a chunked body', async () => {
  const { box } = await published();
  await box.commit('a', { big: noise('big', 1_500_000) });
  const env = { GIT_TRACE_CURL: '1', GIT_TRACE_CURL_NO_DATA: '1' };
  const { status, stderr } = await box.tryGit('a', ['push', '-o', 'ci.skip', 'origin', 'main'], { env });
  expect(stderr).toMatch(/Content-Length: 4\n.*200 OK.*Transfer-Encoding: chunked.*200 OK/s);
  expect(status).toBe(0);
});

test('an upload is timed by its silences, not by its length', async () => {
  const listen = vi.spyOn(Server.prototype, 'listen');
  onTestFinished(() => listen.mockRestore());
  const { node, client } = await published();
  const [server] = listen.mock.contexts;
  expect([server.requestTimeout, server.timeout > 0]).toEqual([0, true]);

  server.timeout = 300;
  const upload = post(node.repo, 'git-receive-pack');
  const closed = new Promise((resolve) => upload.on('error', () => {}).on('close', resolve));
  upload.write(encodePackets([`${'0'.repeat(40)} ${idOf('blob', 'x')} refs/tags/x\0report-status`, FLUSH]));
  upload.write(packOf([wholeEntry('blob', 'x')]).subarray(0, -1));
  await closed;
  expect(await client.refs()).not.toHaveProperty(['refs/tags/x']);
});

test('the work for a client that has left stops', async () => {
  const { box } = await published();
  const tip = await box.commit('a', { big: noise('big', 20 * 2 ** 20) });
  await box.git('a', '-c', 'pack.compression=0', 'push', '-q', 'origin', 'main');
  const cold = await watchedNode(box);
  const isChunk = (key) => String(key).endsWith('.chunk');
  const held = hold(cold, 'chunks.get', isChunk);
  const fetch = post(cold.repo, 'git-upload-pack', 2).on('error', () => {});
  const [response] = await once(fetch.end(encodePackets(fetchOf(2, tip))), 'response');
  await held.reached;
  response.destroy();
  await ask(cold.repo, 2, ['command=ls-refs', FLUSH]);
  held.release();
  await expect.poll(() => cold.audited.map(({ outcome }) => outcome)).toContain('CANCELLED');
  expect(cold.calls.filter(({ args }) => isChunk(args[0])).length).toBeLessThan(15);
});

test('a delta that copies size 0 copies 65,536 bytes', async () => {
  const { box, client } = await published();
  const base = noise('base', 70_000);
  const delta = Buffer.from('f0a20480800480', 'hex');
  const entry = Buffer.concat([encodeDeltaHeader(delta.length, raw(idOf('blob', base))), deflateSync(delta)]);
  const id = idOf('blob', base.subarray(0, 65_536));
  expect(await client.push([['refs/tags/copy', '', id]], packOf([entry, wholeEntry('blob', base)]))).toEqual([
    '',
  ]);
  await indexPack(box, 'a', (await client.fetch([id])).data);
  expect(await box.git('a', 'cat-file', '-s', id)).toBe('65536');
});

test('old oddities come back unchanged, and names are ordered by their bytes', async () => {
  const { box, node, client } = await published();
  const blob = raw(await writeObject(box, 'a', 'blob', 'text'));
  const folder = raw(await box.git('a', 'rev-parse', '@:dir'));
  // In UTF-16 the last two would change places.
  const names = ['a.b', 'a0', '\uff5e', '🌳'];
  const entries = names.map((name) => [`100664 ${name}\0`, blob]).toSpliced(1, 0, ['040000 a\0', folder]);
  const tree = await writeObject(
    box,
    'a',
    'tree',
    Buffer.concat(entries.flat().map((part) => Buffer.from(part))),
  );
  const people = [
    'No Address 1 +0000',
    'A <> -5 +051800',
    `A <a@example.com> ${'9'.repeat(25)} +0000`,
    'A <a@example.com>',
  ];
  let parent = '';
  for (const [at, who] of people.entries()) {
    const id = await writeObject(
      box,
      'a',
      'commit',
      `tree ${tree}\n${parent}author ${who}\ncommitter ${who}\n\nold\n`,
    );
    await box.git('a', 'push', '-q', 'origin', `${id}:refs/heads/${names[at]}`);
    parent = `parent ${id}\n`;
  }
  await client.ask({ repack: {} });
  await box.git('.', 'clone', '-q', '--mirror', node.repo, 'b');
  expect(await objectIds(box, 'b')).toEqual(await objectIds(box, 'a'));
  expect(await box.git('.', 'ls-remote', node.repo)).toBe(await box.git('.', 'ls-remote', 'b'));
});
