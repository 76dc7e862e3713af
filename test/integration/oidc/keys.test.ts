// How long a provider's keys are trusted. The tests move the wall clock, and shorten the timers.
import { once } from 'node:events';
import pino from 'pino';
import { expect, onTestFinished, test, vi } from 'vitest';
import { openDataFolder } from '../../../server/backend/data-folder.ts';
import { unixTime } from '../../../server/backend/records.ts';
import { downloadKeys } from '../../../server/service/access/oidc/discovery.ts';
import { OidcSource } from '../../../server/service/access/oidc/source.ts';
import { issueCertificate } from '../../support/certificate.ts';
import { oidcProvider, signingKey } from '../../support/oidc-provider.ts';
import { sandbox } from '../../support/sandbox.ts';
import { allow } from './fixtures.ts';

const UNSIGNED = {
  reason: 'token-invalid',
  message: expect.stringContaining('not signed with a current key'),
};
const OUTAGE = { reason: 'issuer-unavailable' };
const NEVER = new AbortController().signal;

async function trusting(settings = {}) {
  const box = sandbox();
  const [provider, { meta, chunks }] = await Promise.all([
    oidcProvider(box),
    openDataFolder(box.path('data')),
  ]);
  const stopper = new AbortController();
  box.defer(() => Promise.all([stopper.abort(), meta.close(), chunks.close()]));
  onTestFinished(() => void vi.useRealTimers());
  await allow(meta, provider, 'read:*');
  const source = new OidcSource(meta, pino({ enabled: false }), stopper.signal, { gapMs: 0, ...settings });
  await source.refresh();
  vi.setSystemTime(Date.now());
  return {
    provider,
    source,
    jwt: () => provider.jwt({ exp: unixTime() + 86_400 }),
    pass: (minutes: number) => vi.setSystemTime(Date.now() + minutes * 60_000),
  };
}

test('a new key works at once, and a withdrawn one stops within four minutes', async () => {
  const { provider, source, jwt, pass } = await trusting();
  const old = await jwt();
  const caller = await source.authenticate(old);
  provider.useKeys(signingKey('EdDSA'), ...provider.keys);
  const rotated = await jwt();
  await source.authenticate(rotated);
  provider.useKeys(provider.keys[0]);
  pass(3.9);
  expect(await source.authenticate(old)).toBe(caller);
  pass(0.1);
  await expect(source.authenticate(old)).rejects.toMatchObject(UNSIGNED);
  await source.authenticate(rotated);

  // Some providers give a new key the id of the old one.
  provider.useKeys(signingKey('RS256', provider.keys[0].kid));
  await source.authenticate(await jwt());
  await expect(source.authenticate(rotated)).rejects.toMatchObject(UNSIGNED);
});

test('a withdrawn key ends its connections, also those whose JWTs have left the cache', async () => {
  const { provider, source, jwt, pass } = await trusting({ checkMs: 20, maxCachedJwts: 2 });
  const connected = await source.authenticate(await jwt());
  const cut = once(connected.signal, 'abort');
  const idle = await source.authenticate(await jwt());
  provider.useKeys(signingKey(), ...provider.keys);
  await source.authenticate(await jwt());
  const current = await source.authenticate(await jwt());
  expect([connected.signal.aborted, idle.signal.aborted]).toEqual([false, true]);
  provider.useKeys(provider.keys[0]);
  pass(4);
  await cut;
  expect(connected.signal.reason.message).toContain('key has been withdrawn');
  expect(current.signal.aborted).toBe(false);
});

test('unknown keys share one download, and the next waits for the gap', async () => {
  const { provider, source, jwt } = await trusting({ gapMs: 300 });
  const real = provider.keys;
  provider.useKeys(signingKey());
  const unknown = await jwt();
  provider.useKeys(...real);
  await source.authenticate(await jwt());
  provider.requests.length = 0;
  const start = performance.now();
  const attempts = Array.from({ length: 50 }, () => source.authenticate(unknown).catch((error) => error));
  for (const error of await Promise.all(attempts)) expect(error).toMatchObject(UNSIGNED);
  expect(provider.requests).toHaveLength(2);
  expect(performance.now() - start).toBeGreaterThan(250);
});

test('in an outage the cached keys work for an hour, without waiting, and nothing is a 401', async () => {
  const { provider, source, jwt, pass } = await trusting({ checkMs: 20 });
  const seen = await jwt();
  const caller = await source.authenticate(seen);
  provider.intercept = (_, response) => response.writeHead(500).end();
  pass(59);
  expect(await source.authenticate(seen)).toBe(caller);
  const fresh = await jwt();
  provider.useKeys(signingKey(), ...provider.keys);
  await expect(source.authenticate(await jwt())).rejects.toMatchObject(OUTAGE);

  const held = [];
  provider.intercept = (_, response) => held.push(response);
  await expect.poll(() => held.length).toBe(1);
  await source.authenticate(fresh);
  expect(held[0].destroyed).toBe(false);
  provider.intercept = (_, response) => response.writeHead(500).end();
  held[0].destroy();

  const cut = once(caller.signal, 'abort');
  pass(1);
  await expect(source.authenticate(seen)).rejects.toMatchObject(OUTAGE);
  await cut;
  provider.intercept = undefined;
  await expect.poll(() => source.authenticate(seen).then(({ signal }) => signal.aborted)).toBe(false);
});

test('a key that cannot be used does not spoil the others', async () => {
  const { provider, source, jwt } = await trusting();
  const { kid, ...key } = { ...provider.keys[0], d: undefined };
  const keys = [{}, { kty: 'EC', crv: 'P-256', kid, x: '!' }, { kty: 'oct', kid, k: 'AA' }, { ...key, kid }];
  provider.intercept = ({ url }, response) => url === '/jwks' && response.end(JSON.stringify({ keys }));
  expect((await source.authenticate(await jwt())).token.name).toBe('oidc:ci');
});

test('discovery is checked, and bounded in size and time', async () => {
  const box = sandbox();
  const [provider, other] = [await oidcProvider(box), await oidcProvider(box)];
  const { issuer } = provider;
  const json = (value) => (response) => response.end(JSON.stringify(value));
  const cases = [
    [json({ issuer: other.issuer, jwks_uri: `${other.issuer}/jwks` }), 'it is for the issuer'],
    [json({ issuer, jwks_uri: 'file:///keys' }), 'jwks_uri is not an https:// URL'],
    [json({ issuer }), '"jwks_uri" is missing'],
    [json({ issuer, jwks_uri: `${issuer}/jwks` }), '"keys" is missing'],
    [(response) => response.end('<html>'), 'it is not JSON'],
    [(response) => response.writeHead(302, { location: other.issuer }).end(), 'HTTP status 302'],
    [(response) => response.write(' '.repeat(600_000)), 'larger than 512 KiB'],
  ];
  for (const [answer, cause] of cases) {
    provider.intercept = (_, response) => answer(response) ?? true;
    await expect(downloadKeys(issuer, 60_000, NEVER)).rejects.toThrow(cause);
  }
  provider.intercept = (_, response) => {
    const timer = setInterval(() => response.write(' '), 10);
    return response.on('close', () => clearInterval(timer));
  };
  await expect(downloadKeys(issuer, 100, NEVER)).rejects.toThrow('timed out');
  expect(other.requests).toEqual([]);

  const untrusted = await oidcProvider(box, await issueCertificate(box));
  await expect(downloadKeys(untrusted.issuer, 60_000, NEVER)).rejects.toThrow(/self.signed/);
});
