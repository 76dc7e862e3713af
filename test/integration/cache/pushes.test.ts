import { writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { createToken } from '../../../server/service/access/tokens.ts';
import { noise } from '../../support/noise.ts';
import { HOSTED } from '../../support/upstream.ts';
import { wireClient } from '../../support/wire-client.ts';
import { basic, cachedHost, withLogin } from './fixtures.ts';

/** The host lets everyone read, and wants the password `host-secret` for a push. */
async function hostWithPushers() {
  const setup = await cachedHost();
  const pushers = new Set();
  setup.host.handle = ({ url, headers }, response) => {
    if (!url.includes('receive-pack')) return false;
    pushers.add(headers.authorization);
    return headers.authorization !== basic('user', 'host-secret') && response.writeHead(401).end();
  };
  return { ...setup, pushers };
}

test.for(['cache', 'mirror'])(
  "a push to a %s reaches the host, and the host's answer comes back",
  async (kind) => {
    const { box, host, node, url: cached } = await hostWithPushers();
    if (kind === 'mirror') await (await wireClient(box, node.repo)).ask({ mirror: { upstream: host.url } });
    const url = kind === 'mirror' ? node.repo : cached;
    await box.git('.', 'clone', '-q', url, 'work');
    // Git sends a push of this size in chunks, after a request that has no commands.
    const id = await box.commit('work', { data: noise('data', 3_000_000) });
    expect((await box.tryGit('work', ['push', withLogin(url, 'user:wrong')])).stderr).toContain(
      'Authentication failed',
    );
    await box.git('work', 'push', '-q', withLogin(url, 'user:host-secret'));
    expect(await box.git(HOSTED, 'rev-parse', 'main')).toBe(id);
    expect(await box.git('work', 'ls-remote', url, 'main')).toBe(`${id}\trefs/heads/main`);

    await box.git(HOSTED, 'config', 'receive.advertisePushOptions', 'true');
    writeFileSync(
      box.path(HOSTED, 'hooks/pre-receive'),
      '#!/bin/sh\necho "not on $GIT_PUSH_OPTION_0"\nexit 1\n',
      { mode: 0o755 },
    );
    await box.commit('work', {});
    const { stderr } = await box.tryGit('work', [
      'push',
      '-o',
      'Fridays',
      withLogin(url, 'user:host-secret'),
    ]);
    expect(stderr).toMatch(/remote: not on Fridays[^]*pre-receive hook declined/);
    await expect((await wireClient(box, url)).push([['refs/heads/x', '', id]])).rejects.toMatchObject({
      reason: 'mirror-is-read-only',
    });
  },
);

test("on a node with tokens, a mirror passes on the pusher's credentials, and never a token or its own", async () => {
  const { box, host, node, pushers } = await hostWithPushers();
  const token = await createToken(node.folder.meta, { name: 'admin', grants: ['admin:*'], expires: 0 });
  const admin = await wireClient(box, node.repo, token);
  await admin.ask({ mirror: { upstream: withLogin(host.url, 'user:host-secret') } });
  const id = await box.commit('source', { a: 'a\n' });
  const push = (login: string, url = node.repo) =>
    box.tryGit('source', ['push', withLogin(url, login), 'main']);

  expect((await push(`me:${token}`)).stderr).toContain(
    `a mirror of ${host.url}; push there, or push here with your credentials`,
  );
  expect([...pushers]).toEqual([undefined]);
  // A stranger cannot tell the mirror from a repository that does not exist.
  const refusals = [await push('user:wrong'), await push('user:wrong', `${node.url}/team/missing.git`)];
  expect(refusals[0].stderr).toBe(refusals[1].stderr.replace('missing', 'project'));
  expect((await push('user:host-secret')).status).toBe(0);
  expect((await admin.refs())['refs/heads/main']).toBe(id);

  const login = withLogin(node.repo, 'user:host-secret');
  expect((await box.tryGit('.', ['ls-remote', login])).stderr).toContain('Authentication failed');
  const body = JSON.stringify({ operation: 'download', objects: [] });
  const headers = { authorization: basic('user', 'host-secret') };
  expect((await fetch(`${node.repo}/info/lfs/objects/batch`, { method: 'POST', headers, body })).status).toBe(
    401,
  );
});

test('a mirror of a host that takes pushes from anyone still needs a token for them', async () => {
  const { box, host, node } = await cachedHost();
  const token = await createToken(node.folder.meta, { name: 'admin', grants: ['admin:*'], expires: 0 });
  await (await wireClient(box, node.repo, token)).ask({ mirror: { upstream: host.url } });
  const id = await box.commit('source', { a: 'a\n' });
  expect((await box.tryGit('source', ['push', withLogin(node.repo, 'any:thing'), 'main'])).stderr).toContain(
    'Authentication failed',
  );
  await box.git('source', 'push', '-q', withLogin(node.repo, `me:${token}`), 'main');
  expect(await box.git(HOSTED, 'rev-parse', 'main')).toBe(id);
});
