// Which nodes of a federation are sent the user's token. test/regions/agent.test.ts has real multicast.
import { appendFileSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Connection } from '../../../agent/remote/connection.ts';
import { NodeTable } from '../../../agent/remote/node-table.ts';
import { findLanNodes } from '../../../platform/lan.ts';
import { issueCertificate } from '../../support/certificate.ts';
import { TestAuthority } from '../../support/federation-certificates.ts';
import { sandbox } from '../../support/sandbox.ts';
import { ScriptedRegion, scriptedRegions } from './scripted-region.ts';

vi.mock('../../../platform/lan.ts', () => ({ findLanNodes: vi.fn() }));

async function setUp(settings = '') {
  const box = sandbox();
  await box.git('.', 'init', '-q', '--bare', '--template=', 'repo');
  appendFileSync(box.path('repo/config'), settings);
  const announce = (...nodes: ScriptedRegion[]) =>
    vi.mocked(findLanNodes).mockResolvedValue(nodes.map(({ locator, address }) => ({ locator, address })));
  vi.mocked(findLanNodes).mockReset();
  announce();

  /** Each connection is that of a new agent, which has only the saved table. */
  function connect({ url }: ScriptedRegion) {
    const table = new NodeTable(url.origin, box.path('nodes.json'));
    const connection = new Connection(url, undefined, table);
    connection.gitDir = box.path('repo');
    box.defer(() => (connection.close(), table.close()));
    return connection;
  }

  /** Has an agent learn what `seed` says of the federation. */
  async function learn(seed: ScriptedRegion) {
    const connection = connect(seed);
    await connection.currentRefs();
    await connection.refreshNodes();
    connection.close();
  }
  return { box, authority: new TestAuthority('eu'), announce, connect, learn };
}

/** One server for each way of not belonging. `member` is a real one, and `seed` lists the revocation. */
async function impostors(box, seed: ScriptedRegion, member: ScriptedRegion) {
  const { authority } = seed;
  const all = {
    uncertified: Object.assign(new ScriptedRegion('a', authority), { certificate: undefined }),
    foreign: new ScriptedRegion('b', new TestAuthority('eu')),
    expired: new ScriptedRegion('c', authority, -60),
    revoked: new ScriptedRegion('d', authority),
    borrower: Object.assign(new ScriptedRegion('e', authority), { certificate: member.certificate }),
    relay: Object.assign(new ScriptedRegion('f', authority), { relaysTo: member }),
  };
  seed.revocations = authority.revoke(all.revoked.file);
  await Promise.all(Object.values(all).map((each) => each.start(box)));
  const those = (has) => Object.keys(all).filter((name) => has(all[name]));
  return { all, those };
}

test('a listed node gets the token only with a valid certificate, also while the host is down', async () => {
  const { box, authority, connect, learn } = await setUp();
  const [seed, member] = await scriptedRegions(box, authority, 'eu', 'us');
  const { all, those } = await impostors(box, seed, member);
  seed.peers = member.peers = [seed, ...Object.values(all), member];
  await learn(seed);
  seed.stop();
  const connection = connect(seed);
  await connection.currentRefs();
  expect(connection.region).toBe('us');

  // With no member left, the agent tries every node that it has heard of.
  member.stop();
  for (const each of Object.values(all)) each.challenges = 0;
  await expect(connect(seed).currentRefs()).rejects.toMatchObject({ code: 'UNAVAILABLE' });
  expect(those(({ challenges }) => challenges === 0)).toEqual([]);
  expect(those(({ sawToken }) => sawToken)).toEqual([]);
});

test('a node cannot name another authority, or take a revocation back', async () => {
  const { box, authority, connect, learn } = await setUp();
  const [seed, member] = await scriptedRegions(box, authority, 'eu', 'us');
  const { all } = await impostors(box, seed, member);
  await learn(seed);
  seed.stop();
  member.peers = [member, all.revoked];
  const connection = connect(seed);
  await connection.currentRefs();
  await connection.refreshNodes();
  expect(connection.knownNodes().find(({ region }) => region === 'd').down).toMatch(/is revoked/);

  Object.assign(member, { authority: all.foreign.authority, peers: [member, all.foreign] });
  await connection.refreshNodes();
  member.stop();
  await expect(connection.currentRefs()).rejects.toMatchObject({ code: 'UNAVAILABLE' });
  expect([all.foreign.sawToken, all.revoked.sawToken]).toEqual([false, false]);
});

test('the agent leaves the node in use when its certificate is revoked', async () => {
  const { box, authority, connect } = await setUp();
  const [seed, near] = await scriptedRegions(box, authority, 'eu', 'us');
  seed.latencyMs = 100;
  const connection = connect(seed);
  connection.watch(() => {});
  await expect.poll(() => connection.region).toBe('us');
  near.revocations = authority.revoke(near.file);
  await expect.poll(() => connection.refreshNodes().then(() => connection.region)).toBe('eu');
});

test('of all that announce themselves on the LAN, only a member gets the token', async () => {
  const { box, authority, announce, connect, learn } = await setUp('[dht]\nlanDiscovery\n');
  const [[seed], [member]] = [
    await scriptedRegions(box, authority, 'eu'),
    await scriptedRegions(box, authority, 'office'),
  ];
  const { all, those } = await impostors(box, seed, member);
  // The relay claims to be the member, whose true proof it passes on.
  Object.assign(all.relay, { locator: member.locator });
  await learn(seed);
  seed.stop();

  announce(...Object.values(all));
  await expect(connect(seed).currentRefs()).rejects.toMatchObject({ reason: 'unreachable' });
  expect(those(({ challenges }) => challenges === 0)).toEqual([]);
  announce(...Object.values(all), member);
  const connection = connect(seed);
  await connection.currentRefs();
  expect(connection.knownNodes().find(({ inUse }) => inUse)).toMatchObject({ region: 'office', lan: true });
  expect(those(({ sawToken }) => sawToken)).toEqual([]);
  expect(member.sawToken).toBe(true);
});

test('the LAN is not searched unless the user allows it', async () => {
  const { box, authority, connect, learn } = await setUp();
  const [seed] = await scriptedRegions(box, authority, 'eu');
  await learn(seed);
  seed.stop();
  await expect(connect(seed).currentRefs()).rejects.toMatchObject({ reason: 'unreachable' });
  expect(findLanNodes).not.toHaveBeenCalled();
});

test.each([
  ['has a TLS certificate that Git trusts', 'server', true, true],
  ['has another TLS certificate', 'stranger', true, false],
  ['serves plain HTTP', undefined, true, false],
  ['cannot be told from a relay, since TLS is not verified', 'server', false, false],
])('for an https URL, whether a member on the LAN is used that %s', async (_, identity, verify, isUsed) => {
  const { box, authority, announce, connect, learn } = await setUp();
  const tls = {
    server: await issueCertificate(box, 'server'),
    stranger: await issueCertificate(box, 'stranger'),
  };
  appendFileSync(
    box.path('repo/config'),
    `[dht]\nlanDiscovery\n[http]\nsslCAInfo=${tls.server.cert}\nsslVerify=${verify}\n`,
  );
  for (const name of ['GIT_SSL_CAINFO', 'GIT_SSL_NO_VERIFY']) vi.stubEnv(name, undefined);
  onTestFinished(() => void vi.unstubAllEnvs());
  const seed = await new ScriptedRegion('eu', authority).start(box, tls.server);
  const member = await new ScriptedRegion('office', authority).start(box, tls[identity]);
  await learn(seed);
  seed.stop();
  announce(member);
  const served = await connect(seed)
    .currentRefs()
    .then(Boolean, () => false);
  expect([served, member.sawToken]).toEqual([isUsed, isUsed]);
});
