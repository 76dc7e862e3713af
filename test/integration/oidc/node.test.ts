// What a node answers to JWTs, and what it does with them.
import { SignJWT, decodeJwt, importJWK, UnsecuredJWT } from 'jose';
import { createHash, createPublicKey } from 'node:crypto';
import { once } from 'node:events';
import { expect, onTestFinished, test, vi } from 'vitest';
import { DEFAULT_CACHE_SETTINGS } from '../../../server/cache/upstreams.ts';
import { unixTime } from '../../../server/backend/records.ts';
import { CLOCK_TOLERANCE_SECONDS } from '../../../server/service/access/oidc/jwt.ts';
import { listRules, revokeRule } from '../../../server/service/access/oidc/rules.ts';
import { ACCESS_MARK, createToken } from '../../../server/service/access/tokens.ts';
import { oidcProvider, signingKey } from '../../support/oidc-provider.ts';
import { sandbox } from '../../support/sandbox.ts';
import { plainHost } from '../../support/upstream.ts';
import { watchedNode } from '../../support/watched-node.ts';
import { wireClient } from '../../support/wire-client.ts';
import { allow, ask, REFS } from './fixtures.ts';

/** A node with an empty repository, and a rule that lets the provider's jobs write to it. */
async function trusting(options = {}, box = sandbox()) {
  const [node, provider] = await Promise.all([watchedNode(box, options), oidcProvider(box)]);
  const { meta } = node.folder;
  const anonymous = await wireClient(box, node.repo);
  await anonymous.ask({ create: {} });
  const closed = once(anonymous.socket, 'close');
  const id = await allow(meta, provider, 'write:team/*');
  await closed;
  return { box, node, provider, meta, id };
}

test('a refusal names its cause and nothing of the rules, and no other issuer is contacted', async () => {
  const { box, node, provider, meta } = await trusting();
  const [stranger, second] = [await oidcProvider(box), await oidcProvider(box)];
  const secondAudience = 'https://second.example.com';
  await allow(meta, second, 'read:*', { sub: 'job' }, { audience: secondAudience });
  await expect.poll(async () => ask(node, await second.jwt({}, secondAudience))).toBe('200');
  const good = await provider.jwt();
  const claims = decodeJwt(good);
  const [key] = provider.keys;
  const publicPem = createPublicKey({ key, format: 'jwk' }).export({ type: 'spki', format: 'pem' });
  const symmetric = new SignJWT(claims).setProtectedHeader({ alg: 'HS256', kid: key.kid });
  const cases = [
    [await provider.jwt({ exp: unixTime() - 100 }), /the JWT expired 1\d\d seconds ago/],
    [await provider.jwt({ nbf: unixTime() + 1000 }), /not valid for another \d+ seconds/],
    [await provider.jwt({ exp: null }), 'no valid "exp"'],
    [await provider.jwt({ exp: '9999999999' }), 'no valid "exp"'],
    [await provider.jwt({}, 'https://other.test'), 'audience ("https://other.test") is not'],
    [await provider.jwt({}, secondAudience), `audience ("${secondAudience}") is not`],
    [await stranger.jwt(), `does not know the JWT's issuer ("${stranger.issuer}")`],
    [await stranger.jwt({}, 'https://other.test'), "does not know the JWT's issuer"],
    [await provider.jwt({ iss: `${provider.issuer}/` }), "does not know the JWT's issuer"],
    [await provider.jwt({ iss: { toString: 1 } }), "does not know the JWT's issuer (none)"],
    [
      await provider.jwt({ sub: 'a\n\u202eb' }),
      'no OIDC rule matches the JWT with the subject "a\\n\\u202eb"',
    ],
    [new UnsecuredJWT(claims).encode(), 'algorithm ("none") is not accepted'],
    [await symmetric.sign(Buffer.from(publicPem)), 'algorithm ("HS256") is not accepted'],
    [good.slice(0, good.lastIndexOf('.')), 'cut short or altered'],
    [good.slice(5), 'cut short or altered'],
  ];
  for (const [jwt, cause] of cases) {
    const answer = await ask(node, jwt);
    expect(answer).toMatch(/^401 /);
    expect(answer).toMatch(cause);
    expect(answer).not.toMatch(/job|team|git\.example\.com/);
  }
  expect(stranger.requests).toEqual([]);

  // This one names a real key, and brings its own in two ways.
  const own = signingKey();
  const header = {
    alg: 'ES256',
    kid: key.kid,
    jku: `${stranger.issuer}/jwks`,
    jwk: { ...own, d: undefined },
  };
  const forged = await new SignJWT(claims).setProtectedHeader(header).sign(await importJWK(own));
  expect(await ask(node, forged)).toMatch(/^401 the JWT is not signed with a current key/);
  expect(stranger.requests).toEqual([]);

  const skewed = await provider.jwt({ nbf: unixTime() + 20, aud: ['other', claims.aud] });
  for (const jwt of [skewed, ` "${good}" `]) expect(await ask(node, jwt)).toBe('200');
});

test('a JWT that has been seen costs no read, no download and no signature check', async () => {
  const { node, provider } = await trusting();
  const jwt = await provider.jwt();
  const verify = vi.spyOn(crypto.subtle, 'verify');
  onTestFinished(() => verify.mockRestore());
  expect(await ask(node, jwt)).toBe('200');
  expect(await node.count(() => ask(node, jwt))).toEqual({ 'meta.get': 1 });
  expect(verify).toHaveBeenCalledTimes(1);
  expect(await ask(node, await provider.jwt())).toBe('200');
  expect(provider.requests).toEqual(['/.well-known/openid-configuration', '/jwks']);
});

test('rules add up, and revoking one cuts only the connections that it admitted, on every node', async () => {
  const { box, node, provider, meta, id } = await trusting();
  const second = await watchedNode(box);
  const [plain, release] = [await provider.jwt(), await provider.jwt({ ref: 'main' })];
  const other = REFS.replace('team', 'other');
  const early = await wireClient(box, second.repo, release);
  expect(await ask(second, release, other)).toMatch(/^403/);
  const more = await allow(meta, provider, 'write:other/*', { sub: 'job', ref: 'main' }, { name: 'release' });
  await expect.poll(() => ask(second, release, other)).toMatch(/^404/);
  expect(second.audited.at(-1)).toMatchObject({ who: 'oidc:release', token: more, rules: [more, id] });

  const [cut, kept] = [await wireClient(box, second.repo, release), await wireClient(box, node.repo, plain)];
  await Promise.all([once(cut.socket, 'close'), revokeRule(meta, more)]);
  expect([await ask(second, release), await ask(second, release, other)]).toEqual([
    '200',
    expect.stringMatching(/^403/),
  ]);
  for (const client of [early, kept]) await client.refs();
  await Promise.all([once(early.socket, 'close'), once(kept.socket, 'close'), revokeRule(meta, id)]);
  for (const each of [node, second]) expect(await ask(each, plain)).toMatch(/^401/);
});

test('expiry cuts a connection, unless the rule gives it a grace, and refuses new ones either way', async () => {
  const { box, node, provider, meta } = await trusting();
  await allow(meta, provider, 'read:*', { sub: 'slow' }, { graceSeconds: 3600 });
  await expect.poll(async () => ask(node, await provider.jwt({ sub: 'slow' }))).toBe('200');
  const exp = unixTime() + 100;
  const jwts = [await provider.jwt({ exp }), await provider.jwt({ exp, sub: 'slow' })];
  const [cut, kept] = await Promise.all(jwts.map((jwt) => wireClient(box, node.repo, jwt)));
  onTestFinished(() => void vi.useRealTimers());

  vi.setSystemTime((exp + CLOCK_TOLERANCE_SECONDS - 1) * 1000);
  expect(await ask(node, jwts[0])).toBe('200');
  vi.setSystemTime((exp + CLOCK_TOLERANCE_SECONDS) * 1000);
  await Promise.all([once(cut.socket, 'close'), expect(cut.refs()).rejects.toThrow()]);
  await kept.refs();
  for (const jwt of jwts) expect(await ask(node, jwt)).toMatch(/^401 the JWT expired/);
  vi.setSystemTime((exp + CLOCK_TOLERANCE_SECONDS + 3600) * 1000);
  await Promise.all([once(kept.socket, 'close'), expect(kept.refs()).rejects.toThrow()]);
});

test('an outage of the provider is a 503, whose cause only the log has', async () => {
  const { box, node, provider } = await trusting();
  provider.intercept = (_, response) => response.writeHead(502).end();
  const jwt = await provider.jwt();
  const [answer] = await Promise.all([
    ask(node, jwt),
    expect(wireClient(box, node.repo, jwt)).rejects.toThrow('503'),
  ]);
  expect(answer).toBe(
    `503 this node cannot get the keys of ${provider.issuer} to check the JWT; try again; the node's log has the cause`,
  );
  expect(node.logged).toContainEqual(expect.objectContaining({ cause: expect.stringContaining('502') }));
});

test('while the rules cannot be read nobody is admitted, and a rule of a newer format admits nobody', async () => {
  const { node, provider, meta, id } = await trusting();
  const jwt = await provider.jwt();
  expect(await ask(node, jwt)).toBe('200');
  node.intercept['meta.scan'] = (proceed, prefix) => {
    if (prefix === 'oidc/') throw new Error('down');
    return proceed();
  };
  const { key, value } = await meta.get(`oidc/${id}`);
  // A later field 1 replaces the format.
  const newer = { key, value: Buffer.concat([value, Buffer.from([8, 9])]) };
  await meta.transact({ expect: [], put: [newer, ACCESS_MARK] });
  await expect.poll(() => ask(node, jwt)).toBe('500 down');
  delete node.intercept['meta.scan'];
  expect(await ask(node, jwt)).toMatch(/^401/);
  expect(await listRules(meta)).toMatchObject([{ id, name: expect.stringContaining('upgrade the node') }]);
  await revokeRule(meta, id);
  await expect(revokeRule(meta, id)).rejects.toMatchObject({ reason: 'oidc-rule-not-found' });
});

test("a JWT for this cluster never reaches a host, and the host's own JWT does", async () => {
  const box = sandbox();
  const host = await plainHost(box);
  const upstreams = [{ name: 'host', url: new URL(host.url).origin }];
  const { node, provider, meta } = await trusting({ cache: { ...DEFAULT_CACHE_SETTINGS, upstreams } }, box);
  const admin = await createToken(meta, { name: 'Admin', grants: ['admin:*'] });
  await (await wireClient(box, `${node.url}/team/mirror.git`, admin)).ask({ mirror: { upstream: host.url } });
  const seen = new Set();
  host.intercept = ({ headers }) => void seen.add(headers.authorization);
  // The same issuer makes the host's password, as GitLab does.
  host.password = await provider.jwt({}, 'urn:host');
  const basic = (jwt: string) => `Basic ${btoa(`x:${jwt}`)}`;
  async function statuses(authorization: string) {
    const paths = ['host/project', 'team/mirror'].flatMap((name) => [
      [`${name}.git/info/refs?service=git-receive-pack`],
      [`${name}.git/info/lfs/locks`],
    ]);
    const responses = [['host/project.git/info/refs?service=git-upload-pack'], ...paths].map(([path]) =>
      fetch(`${node.url}/${path}`, { headers: { authorization } }),
    );
    return (await Promise.all(responses)).map(({ status }) => status);
  }

  const good = await provider.jwt();
  const refused = [{ exp: 1 }, { sub: 'other' }, { iss: 'https://unknown.invalid' }];
  for (const jwt of [good, good.slice(3), ...(await Promise.all(refused.map((each) => provider.jwt(each))))])
    expect(await statuses(basic(jwt))).not.toContain(200);
  await statuses(`Bearer ${good}`);
  await statuses(`Basic ${btoa(`${host.password}:${good}`)}`);
  expect([...seen]).toEqual([undefined]);
  const [read, pushToCache, , pushToMirror] = await statuses(basic(host.password));
  expect([read, pushToCache, pushToMirror]).toEqual([200, 200, 200]);
});

test("the action of an LFS batch carries the job's JWT back to this node, which accepts it", async () => {
  const { node, provider } = await trusting();
  const object = { oid: createHash('sha256').update('a').digest('hex'), size: 1 };
  const batch = await fetch(`${node.repo}/info/lfs/objects/batch`, {
    method: 'POST',
    headers: { authorization: `Bearer ${await provider.jwt()}` },
    body: JSON.stringify({ operation: 'upload', objects: [object] }),
  });
  const { href, header } = (await batch.json()).objects[0].actions.upload;
  expect(new URL(href).origin).toBe(node.url);
  expect((await fetch(href, { method: 'PUT', headers: header, body: 'a' })).status).toBe(200);
});

test('a node without rules takes a JWT for any other password', async () => {
  const box = sandbox();
  const [node, provider] = await Promise.all([watchedNode(box), oidcProvider(box)]);
  expect(await ask(node, await provider.jwt(), '/-/metrics')).toBe('200');
  expect(provider.requests).toEqual([]);
});
