import { expect, test } from 'vitest';
import { TestAuthority } from '../support/federation-certificates.ts';
import { sandbox } from '../support/sandbox.ts';
import { RegionNetwork } from './network.ts';
import { preparePeerProcesses } from './peer-processes.ts';

test('two nodes with no seed find each other on a LAN, and an agent finds those that allow it', async () => {
  const box = sandbox();
  const [ca, otherCa] = [new TestAuthority('eu'), new TestAuthority('eu')];
  const network = await RegionNetwork.start(box, ['eu']);
  const startProcess = await preparePeerProcesses(box);
  const [here, there] = [network.host('eu'), await network.addHost('eu')].map(startProcess);
  const http = ({ host }) => `/ip4/${host.address}/tcp/7410/http`;
  const unwilling = await here.startPeer(ca, {}, http(here));
  const foreign = await here.startPeer(otherCa, { lan: true }, http(here));
  const one = await here.startPeer(ca, { lan: true }, http(here));
  const two = await there.startPeer(ca, { lan: true, peerListen: { host: '0.0.0.0', port: 0 } }, http(there));

  await expect.poll(() => here.call('peers', one.locator)).toEqual([{ locator: two.locator, region: 'eu' }]);
  expect(await there.call('send', two.locator, one.locator, 1)).toMatchObject({ answer: 'received' });
  await expect
    .poll(async () => new Set(await there.call('findLanNodes', ca.publicKey)))
    .toEqual(new Set([one, two].map(({ locator, process }) => ({ locator, address: http(process) }))));
  for (const { locator } of [unwilling, foreign]) expect(await here.call('peers', locator)).toEqual([]);
});
