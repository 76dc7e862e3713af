import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { peerSettings } from '../../../server/cli/peer-flags.ts';
import { Authority } from '../../../server/peers/authority.ts';
import { IdentityProof } from '../../../shared/generated/wire.js';
import { TestAuthority } from '../../support/federation-certificates.ts';
import { NodeProcess } from '../../support/node-process.ts';
import { DIST, sandbox, type Sandbox } from '../../support/sandbox.ts';

const run = (box: Sandbox, line: string) =>
  box.run('.', process.execPath, [join(DIST, 'bin/git-dht-node'), ...line.split(' ')]);

async function succeed(box: Sandbox, line: string) {
  const { status, stdout, stderr } = await run(box, line);
  expect(status, stderr).toBe(0);
  return stdout;
}

test('an operator makes an authority, joins a node that keeps its key, and revokes a certificate', async () => {
  const box = sandbox();
  const flags = [];
  const eu = new NodeProcess(box, box.path('eu'), flags);
  await Promise.all([eu.start(), succeed(box, 'ca create --out ca --root-region eu')]);
  const identity = async () => {
    const proof = await fetch(`${eu.url}/-/identity?challenge=${'0'.repeat(64)}`);
    return IdentityProof.decode(Buffer.from(await proof.arrayBuffer()));
  };
  const plain = await identity();
  const [, issued] = await Promise.all([
    succeed(box, 'ca issue --ca ca --region eu --out eu.pem'),
    succeed(box, 'ca issue --ca ca --region us --out us.pem --expires 30d'),
    eu.stop(),
  ]);
  const [id] = /\b[0-9a-f]{16}\b/.exec(issued);
  for (const secret of ['ca/authority.pem', 'us.pem'])
    expect(statSync(box.path(secret)).mode & 0o077).toBe(0);

  const peering = (file: string) => ['--peer-cert', box.path(file), '--peer-listen', '127.0.0.1:0'];
  flags.push(...peering('eu.pem'));
  await eu.start();
  expect((await identity()).publicKey).toEqual(plain.publicKey);
  const us = await new NodeProcess(box, box.path('us'), [
    ...peering('us.pem'),
    '--seed',
    eu.peerAddress,
  ]).start();
  await expect.poll(() => eu.log).toContain('admitted a peer of us');

  expect(await succeed(box, `ca revoke --ca ca ${id}`)).toContain("ca publish 'ca/revocations.pem'");
  expect(await succeed(box, 'ca publish ca/revocations.pem --data eu')).toContain('holds 1 revocation now');
  await expect.poll(() => eu.log).toContain(`dropped a peer of us: the certificate ${id} is revoked`);
  await expect.poll(() => us.log).toContain(`refuses this node: the certificate ${id} is revoked`);

  const [listed] = await Promise.all([
    succeed(box, 'ca list --ca ca --json'),
    succeed(box, 'ca issue --ca ca --region us --out us.pem'),
  ]);
  const { certificates } = JSON.parse(listed);
  expect(certificates.filter(({ revoked }) => revoked)).toMatchObject([{ id, region: 'us' }]);
  await expect.poll(() => eu.log.split('admitted a peer of us').length).toBeGreaterThan(2);
});

test('the authority overwrites nothing but an earlier certificate of the same region', async () => {
  const box = sandbox();
  const ca = await Authority.create(box.path('ca'), 'eu');
  const key = readFileSync(box.path('ca/authority.pem'));
  await ca.issue('us', 2e9, box.path('us.pem'));
  writeFileSync(box.path('notes.txt'), 'mine');
  new TestAuthority('eu').write(box.path('foreign.pem'), 'us');

  await expect(Authority.create(box.path('ca'), 'us')).rejects.toThrow('holds an authority already');
  for (const path of ['notes.txt', 'ca/authority.pem', 'ca', 'foreign.pem', 'us.pem'])
    await expect(ca.issue('eu', 2e9, box.path(path)), path).rejects.toThrow('give --out a new file');
  await expect(ca.issue('eu', 2e9, box.path('missing/eu.pem'))).rejects.toThrow(/cannot write .*ENOENT/);
  await expect(ca.revoke('../authority')).rejects.toMatchObject({ reason: 'certificate-not-found' });
  await expect(Authority.open(box.root)).rejects.toThrow('the folder that "ca create" made');
  expect(readFileSync(box.path('ca/authority.pem'))).toEqual(key);
  expect(readdirSync(box.path('ca'))).toEqual(['authority.pem', 'issued']);
  expect(await ca.certificates()).toHaveLength(1);
});

test('flags that cannot work are refused, with the way out', async () => {
  const box = sandbox();
  const peerListen = { host: '127.0.0.1', port: 0 };
  const expired = new TestAuthority('eu').write(box.path('old.pem'), 'eu', -1).path;
  expect(await peerSettings({})).toBeUndefined();
  await expect(peerSettings({ lan: true })).rejects.toThrow('--lan needs --peer-cert');
  await expect(peerSettings({ peerCert: expired })).rejects.toThrow('needs --peer-listen');
  await expect(peerSettings({ peerCert: expired, peerListen })).rejects.toThrow(/expired at .*ca issue/);
  await expect(peerSettings({ peerCert: box.path('none'), peerListen })).rejects.toThrow(/ENOENT.*ca issue/);
  expect((await run(box, 'serve --seed eu.example.com:7411')).stderr).toContain('"peering at"');
});

test('only its own bundle contains libp2p', () => {
  const contains = (file: string) => readFileSync(join(DIST, file), 'utf8').includes('/multistream/1.0.0');
  expect(['lib/libp2p.js', 'bin/git-dht-node', 'lib/agent.js'].map(contains)).toEqual([true, false, false]);
});
