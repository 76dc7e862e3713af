import { expect, test } from 'vitest';
import { noise } from '../../support/noise.ts';
import { HOSTED } from '../../support/upstream.ts';
import { basic, cachedHost, fetchById, series, withLogin } from './fixtures.ts';

const dropConnection = (request) => request.socket.destroy();

test('with the host down, a read fails and says why', async () => {
  const { box, host, url } = await cachedHost();
  await box.git('.', 'clone', '-q', url, 'work');
  host.status = 500;
  expect((await box.tryGit('work', ['fetch'])).stderr).toContain(
    `remote: ${host.url} answers with HTTP status 500`,
  );
  host.handle = dropConnection;
  expect((await box.tryGit('work', ['fetch'])).stderr).toContain(
    `remote: cannot reach ${host.url}: socket hang up`,
  );
  expect((await fetchById(url, await box.git('work', 'rev-parse', 'HEAD'))).text).toMatch(
    /^....ERR cannot reach/,
  );
});

test('a download that breaks off fails its clients, and the next one works', async () => {
  const { box, host, url } = await cachedHost();
  await host.push({ data: noise('data', 300_000) });
  host.handle = (request, response) => {
    const { write } = response;
    response.write = (data) => (data.includes('PACK') ? (write(data), request.socket.end()) : write(data));
  };
  const broken = await box.tryGit('.', ['clone', url, 'work']);
  expect(broken.stderr).toContain(`cannot reach ${host.url}`);
  host.handle = undefined;
  await box.git('.', 'clone', '-q', url, 'work');
  await box.git('work', 'fsck');
});

test('stale reads serve only those whom the host has admitted lately, and tell them the age', async () => {
  const { box, host, node, url } = await cachedHost({ cache: { staleMs: 3_600_000 } });
  const logins = new Set(['kept', 'revoked', 'stranger'].map((user) => basic(user, 'x')));
  let failure = 0;
  host.handle = ({ headers }, response) => {
    const status = failure || (logins.has(headers.authorization) ? 0 : 401);
    return status && response.writeHead(status, status === 302 ? { location: '/sign-in' } : {}).end();
  };
  const pull = await host.push({ a: 'a\n' }, 'HEAD:refs/pull/1/head');
  for (const user of ['kept', 'revoked'])
    await box.git('.', 'clone', '-q', '--mirror', withLogin(url, `${user}:x`), user);
  logins.delete(basic('revoked', 'x'));
  expect((await box.tryGit('revoked', ['fetch'])).status).toBe(128);

  failure = 503;
  for (const version of [2, 0]) {
    const args = [
      '-c',
      `protocol.version=${version}`,
      'clone',
      '-q',
      '--mirror',
      withLogin(url, 'kept:x'),
      `stale${version}`,
    ];
    const { status, stderr } = await box.tryGit('.', args);
    expect(stderr).toMatch(
      /warning: this answer may be stale; the cache last matched the host (just now|\d+ seconds? ago): .* 503/,
    );
    expect([status, await box.git(`stale${version}`, 'for-each-ref', '--format=%(refname)')]).toEqual([
      0,
      'refs/heads/main',
    ]);
  }
  const headers = { authorization: basic('kept', 'x') };
  expect((await fetch(`${url}/info/refs?service=git-upload-pack`, { headers })).headers.get('age')).toMatch(
    /^\d+$/,
  );
  expect((await fetchById(url, pull, headers.authorization)).text).toContain('PACK');
  expect((await fetchById(url, '1'.repeat(40), headers.authorization)).text).toMatch(/^....ERR .* 503/);
  for (const user of ['revoked', 'stranger'])
    expect((await fetchById(url, pull, basic(user, 'x'))).text).toMatch(/^....ERR .* 503/);
  expect(await series(node, 'reads_total{upstream="host",kind="git",result="stale"}')).toBe(3);

  // A redirect to a sign-in page is how some hosts end a session.
  for (failure of [302, 503])
    expect((await fetchById(url, pull, headers.authorization)).text).toMatch(/^....ERR /);
});

test('a caller that the host has told to wait is not passed on, and others are', async () => {
  const { host, url } = await cachedHost();
  const [busy, calm] = [basic('busy', 'x'), basic('calm', 'x')];
  host.handle = ({ headers }, response) =>
    headers.authorization === busy && response.writeHead(429, { 'retry-after': '600' }).end();
  const ask = (authorization) =>
    fetch(`${url}/info/refs?service=git-upload-pack`, { headers: { authorization } });
  for (let attempt = 0; attempt < 3; attempt++) {
    const response = await ask(busy);
    expect([response.status, Number(response.headers.get('retry-after')) > 400]).toEqual([429, true]);
    expect(await response.text()).toMatch(/limits the rate of requests; try again in \d+ seconds/);
  }
  expect(host.requests).toHaveLength(1);
  expect((await ask(calm)).status).toBe(200);
});

test('the copy that was used least recently is evicted, with its files, and comes back on request', async () => {
  const { box, host, node } = await cachedHost({
    cache: { diskBytes: 500_000 },
    node: { policy: { graceMs: 0 } },
  });
  await host.push({ data: noise('data', 200_000) });
  for (const name of 'abc') await box.git('.', 'clone', '-q', '--bare', HOSTED, `served/${name}.git`);
  let clones = 0;
  const clone = (name: string) =>
    box.git('.', 'clone', '-q', '--bare', `${node.url}/host/${name}.git`, `clone${clones++}`);
  for (const name of 'abac') await clone(name);
  expect(host.packs).toBe(3);
  const stored = async () => {
    let bytes = 0;
    for await (const { size } of node.folder.chunks.list('')) bytes += size;
    return bytes;
  };
  await expect.poll(stored).toBeLessThan(500_000);
  expect(await series(node, 'disk_bytes')).toBeGreaterThan(400_000);
  for (const name of 'ac') await clone(name);
  expect(host.packs).toBe(3);
  await clone('b');
  expect(host.packs).toBe(4);
});
