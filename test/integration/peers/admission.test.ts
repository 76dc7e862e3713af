import { generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { expect, test, vi, onTestFinished } from 'vitest';
import { toLibp2pAddress } from '../../../server/peers/addresses.ts';
import { createHost } from '../../../server/peers/host.ts';
import { readMessage, writeMessage } from '../../../server/peers/messages.ts';
import { storeRevocations } from '../../../server/peers/stored-revocations.ts';
import { Hello } from '../../../shared/generated/network.js';
import { TestAuthority } from '../../support/federation-certificates.ts';
import { sandbox, type Sandbox } from '../../support/sandbox.ts';
import { collect, echo, NEVER, startPeer, type Peer } from './peer.ts';

const said = ({ messages }: Peer) => messages.join('\n');

/** Moves the clock that certificates are checked by, and leaves the timers alone. */
function skip(seconds: number) {
  const now = Date.now.bind(Date);
  const spy = vi.spyOn(Date, 'now').mockImplementation(() => now() + seconds * 1000);
  onTestFinished(() => spy.mockRestore());
}

async function expectRefused(member: Peer, stranger: Peer, reason: RegExp) {
  await expect.poll(() => said(member)).toMatch(RegExp(`refused the peer at 127.0.0.1: .*${reason.source}`));
  await expect.poll(() => said(stranger)).toMatch(RegExp(`refuses this node: .*${reason.source}`));
  expect(member.overlay.peers()).not.toContainEqual(stranger.member);
  expect(stranger.overlay.peers()).toEqual([]);
}

test('a foreign and an expired certificate are refused, and both sides say why', async () => {
  const box = sandbox();
  const ca = new TestAuthority('eu');
  const eu = await startPeer(box, ca, 'eu');
  const seeds = [eu.overlay.address];
  const foreign = await startPeer(box, new TestAuthority('eu'), 'eu', { seeds });
  await expectRefused(eu, foreign, /is from another federation's authority/);
  const expired = await startPeer(box, ca, 'us', { seeds, seconds: -1 });
  await expectRefused(eu, expired, /expired at \d{4}-/);
  expect(await collect(eu.meta.scan('peers/contacts/'))).toHaveLength(1);
  expect(await collect(foreign.meta.scan('peers/contacts/'))).toHaveLength(1);
});

test('a node refuses a seed whose certificate has expired', async () => {
  const box = sandbox();
  const ca = new TestAuthority('eu');
  const expired = await startPeer(box, ca, 'eu', { seconds: -1 });
  const us = await startPeer(box, ca, 'us', { seeds: [expired.overlay.address] });
  await expectRefused(us, expired, /expired at/);
});

/** Dials a node with libp2p alone. `greet` runs where the certificates would be exchanged. */
async function dialAsStranger(box: Sandbox, target: Peer, protocol: string, greet?) {
  const host = await createHost({
    key: generateKeyPairSync('ed25519').privateKey,
    listen: '/ip4/127.0.0.1/tcp/0',
    announced: (listening) => listening,
    secure: (noise) => ({
      protocol,
      secureInbound: noise.secureInbound.bind(noise),
      async secureOutbound(transport, options) {
        const secured = await noise.secureOutbound(transport, options);
        await greet?.(secured.connection);
        return secured;
      },
    }),
  });
  await host.start();
  box.defer(() => host.stop());
  return host.dialProtocol(toLibp2pAddress(target.overlay.address), '/git-dht/kad/1');
}

test("a peer without a certificate, or with another node's, is told only that, and reaches no protocol", async () => {
  const box = sandbox();
  const ca = new TestAuthority('eu');
  const [eu, us] = [await startPeer(box, ca, 'eu'), await startPeer(box, ca, 'us')];
  await expect(dialAsStranger(box, eu, '/noise')).rejects.toThrow(/protocol selection failed/i);
  await expect(dialAsStranger(box, eu, '/git-dht/noise/1')).rejects.toThrow();
  const answers = [];
  for (const certificate of [new Uint8Array(), us.overlay.certificate]) {
    const greet = async (stream) => {
      await writeMessage(stream, Hello, { certificate, addresses: ['/ip4/127.0.0.1/tcp/1'] });
      answers.push({ ...(await readMessage(stream, Hello)) });
    };
    await expect(dialAsStranger(box, eu, '/git-dht/noise/1', greet)).rejects.toThrow();
  }
  expect(answers).toEqual([
    { addresses: [], refusal: 'the node has no certificate' },
    { addresses: [], refusal: `the certificate ${us.file.info.id} is not for this node's key` },
  ]);
  expect([eu.overlay.peers(), eu.overlay.dht.records.size]).toEqual([[], 0]);
  expect(await collect(eu.meta.scan('peers/contacts/'))).toHaveLength(1);
});

test('a revocation reaches every peer, ends live streams, survives a restart, and is not taken back', async () => {
  const box = sandbox();
  const ca = new TestAuthority('eu');
  const eu = await startPeer(box, ca, 'eu');
  const us = await startPeer(box, ca, 'us', { seeds: [eu.overlay.address] });
  const ap = await startPeer(box, ca, 'ap', { seeds: [us.overlay.address] });
  await expect.poll(() => [eu, us, ap].map(({ overlay }) => overlay.peers().length)).toEqual([2, 2, 2]);
  const { stream } = await us.overlay.open(ap.locator, NEVER);
  const broken = once(stream, 'error');

  const older = ca.revoke(ca.issue('mars'));
  await storeRevocations(eu.meta, ca.publicKey, ca.revoke(ap.file));
  expect(await broken).toMatchObject([{ reason: 'unreachable' }]);
  expect(said(us)).toContain(`dropped a peer of ap: the certificate ${ap.file.info.id} is revoked`);
  await expectRefused(us, ap, /is revoked/);
  expect(await echo(us, eu.locator)).toBe('hello');

  await expect.poll(async () => (await storeRevocations(us.meta, ca.publicKey, older)).size).toBe(2);
  await Promise.all([eu, us].map(({ overlay }) => overlay.close()));
  const again = await startPeer(box, ca, 'us', { key: us.key, meta: us.meta, listen: us.listen });
  await expectRefused(again, ap, /is revoked/);

  // A node that was away learns of it when it connects.
  const late = await startPeer(box, ca, 'sa', { seeds: [again.overlay.address] });
  await expect.poll(() => late.overlay.revocations).toEqual(again.overlay.revocations);
});

test('a node warns before its certificate expires, and stays connected only if its file is renewed', async () => {
  const box = sandbox();
  const ca = new TestAuthority('eu');
  const eu = await startPeer(box, ca, 'eu');
  const options = { seeds: [eu.overlay.address], seconds: 3000 };
  const [us, ap] = [await startPeer(box, ca, 'us', options), await startPeer(box, ca, 'ap', options)];
  await expect.poll(() => eu.overlay.peers().length).toBe(2);
  const { stream } = await eu.overlay.open(us.locator, NEVER);
  expect(said(us)).not.toContain('ca issue');

  skip(2100);
  writeFileSync(ap.file.path, 'half a file');
  await expect.poll(() => said(us)).toMatch(/this node's certificate \w+ expires .*ca issue/);
  await expect.poll(() => said(ap)).toMatch(/keeps its present certificate: cannot use/);
  const renewed = ca.write(us.file.path, 'us');
  ca.write(ap.file.path, 'mars');
  await expect.poll(() => said(eu)).toContain(`a peer of us now has the certificate ${renewed.info.id}`);
  await expect.poll(() => said(ap)).toContain('which is now of another region or authority');

  vi.restoreAllMocks();
  skip(3100);
  await expect.poll(() => eu.overlay.peers()).toEqual([us.member]);
  await expect.poll(() => said(ap)).toMatch(/no peer admits this node, as the certificate \w+ expired/);
  expect((await stream.end('still open').toArray()).join('')).toBe('still open');
  ca.write(ap.file.path, 'ap');
  await expect.poll(() => eu.overlay.peers()).toContainEqual(ap.member);
});
