// What the cache downloads for many jobs, how fresh its answers are, and whom it refuses.
import { appendFileSync, readFileSync } from 'node:fs';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { DELIMITER, encodePackets, FLUSH } from '../../shared/protocol/pkt-line.ts';
import { actionsCheckout, documentedGitConfig } from '../support/ci-jobs.ts';
import { basicAuthorization, withLogin, type Login } from '../support/gitea.ts';
import { noise } from '../support/noise.ts';
import { Sandbox } from '../support/sandbox.ts';
import { LFS_ATTRIBUTES, machine, startHost, type Host } from './host.ts';
import { pushThenRead } from './push-then-read.ts';

const JOBS = 50;
const PAIRS = Number(process.env.PAIRS ?? 24);
const SEED = process.env.SEED ?? '1';

const box = new Sandbox();
let host: Host;
let member: Login;

beforeAll(async () => {
  host = await startHost(box);
  member = await host.gitea.addUser('member');
});
afterAll(() => box.dispose());

test(`${JOBS} jobs that start together after a push cause one download`, async () => {
  await host.addRepository('busy', member);
  const runner = machine(box);
  appendFileSync(runner.path('.gitconfig'), documentedGitConfig(host.url, host.cache));
  const logins = await Promise.all(Array.from({ length: JOBS }, () => host.gitea.addToken(member.user)));

  /** Pushes, and returns what the jobs then make the node download. Every tenth job wants the LFS file. */
  async function downloadsOf(round: string, jobs: number) {
    const counts = () => [host.downloads('packs', 'busy'), host.downloads('lfs', 'busy')];
    const [packs, lfs] = counts();
    const large = noise(round, 50_000);
    const commit = await host.push('busy', { ...LFS_ATTRIBUTES, 'large.bin': large, round });
    const job = { host: host.url, project: 'team/busy', ref: 'refs/heads/main', commit, depth: 1 };
    const finished = logins.slice(0, jobs).map(async (login, at) => {
      const folder = `${round}-${at}`;
      await actionsCheckout(runner, folder, { ...job, login, lfs: at % 10 === 0 });
      expect(readFileSync(runner.path(folder, 'round'), 'utf8')).toBe(round);
      expect(readFileSync(runner.path(folder, 'large.bin')).equals(large)).toBe(at % 10 === 0);
    });
    await Promise.all(finished);
    return { packs: counts()[0] - packs, lfs: counts()[1] - lfs };
  }

  expect(await downloadsOf('cold', 5)).toEqual({ packs: 1, lfs: 1 });
  expect(await downloadsOf('warm', JOBS)).toEqual({ packs: 1, lfs: 1 });
});

test(
  `none of ${PAIRS} reads after a push is stale (seed ${SEED})`,
  { timeout: 300_000 + PAIRS * 2000 },
  async () => {
    expect(await pushThenRead(box, host, member, PAIRS, SEED)).toEqual({ pairs: PAIRS, stale: [] });
  },
);

test('a user whom the host removes is refused at the next request', async () => {
  const leaver = await host.gitea.addUser('leaver');
  await host.addRepository('secret', member, leaver);
  const content = 'the content of an LFS file';
  const commit = await host.push('secret', { ...LFS_ATTRIBUTES, 'file.bin': content });
  const pointer = await host.author.git('secret', 'show', 'HEAD:file.bin');
  const object = { oid: /sha256:(\w+)/.exec(pointer)![1], size: content.length };
  const url = `${host.cache}/team/secret.git`;
  await machine(box).git('.', 'clone', withLogin(url, leaver));

  const command = (name: string, ...args: string[]) =>
    encodePackets([`command=${name}`, DELIMITER, ...args, FLUSH]);
  const v0 = { 'content-type': 'application/x-git-upload-pack-request' };
  const v2 = { ...v0, 'git-protocol': 'version=2' };
  const lfs = { 'content-type': 'application/vnd.git-lfs+json', accept: 'application/vnd.git-lfs+json' };
  const batch = JSON.stringify({ operation: 'download', objects: [object] });
  const send = (login: Login | undefined, path: string, headers = {}, body?: string | Buffer) =>
    fetch(new URL(path, `${url}/`), {
      method: body ? 'POST' : 'GET',
      headers: { ...headers, ...(login && { authorization: basicAuthorization(login) }) },
      body,
    });
  const { objects } = await (await send(leaver, 'info/lfs/objects/batch', lfs, batch)).json();
  const link = objects[0].actions.download;

  /** Each is one HTTP request, with what its answer holds if it is served. */
  const requests: Record<string, [(login?: Login) => Promise<Response>, string]> = {
    'listing, version 0': [(login) => send(login, 'info/refs?service=git-upload-pack'), commit],
    'listing, version 2': [(login) => send(login, 'git-upload-pack', v2, command('ls-refs')), commit],
    'fetch by id, version 0': [
      (login) => send(login, 'git-upload-pack', v0, encodePackets([`want ${commit}`, FLUSH, 'done'])),
      'PACK',
    ],
    'fetch by id, version 2': [
      (login) => send(login, 'git-upload-pack', v2, command('fetch', `want ${commit}`, 'done')),
      'PACK',
    ],
    'LFS batch': [(login) => send(login, 'info/lfs/objects/batch', lfs, batch), 'download'],
    'LFS object': [(login) => send(login, link.href), content],
  };
  async function servedTo(login?: Login) {
    const served = Object.entries(requests).map(async ([name, [request, expected]]) => {
      const response = await request(login);
      const holds = (await response.text()).includes(expected);
      if (!holds) expect([401, 403, 404], name).toContain(response.status);
      return holds ? [name] : [];
    });
    return (await Promise.all(served)).flat();
  }
  const followLink = () =>
    fetch(link.href, {
      headers: { authorization: basicAuthorization(leaver), ...Object.fromEntries(new Headers(link.header)) },
    });

  expect(await servedTo(leaver)).toEqual(Object.keys(requests));
  expect(await (await followLink()).text()).toBe(content);
  await host.gitea.api('DELETE', 'repos/team/secret/collaborators/leaver');
  const [refused, lateLink] = await Promise.all([servedTo(leaver), followLink()]);
  expect(refused).toEqual([]);
  expect([401, 403, 404]).toContain(lateLink.status);
  expect(await Promise.all([servedTo(member), servedTo(leaver), servedTo()])).toEqual([
    Object.keys(requests),
    [],
    [],
  ]);
  expect([host.downloads('packs', 'secret'), host.downloads('lfs', 'secret')]).toEqual([1, 1]);
  expect(host.node.log).not.toContain(leaver.secret);
});
