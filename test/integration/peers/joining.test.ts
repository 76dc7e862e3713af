import { expect, test } from 'vitest';
import { TestAuthority } from '../../support/federation-certificates.ts';
import { sandbox } from '../../support/sandbox.ts';
import { collect, echo, first, NEVER, startPeer } from './peer.ts';

const ca = new TestAuthority('eu');

test('nodes that know one seed find each other, their regions and their repositories', async () => {
  const box = sandbox();
  const eu = await startPeer(box, ca, 'eu');
  const us = await startPeer(box, ca, 'us', { seeds: [eu.overlay.address] });
  const ap = await startPeer(box, ca, 'ap', { seeds: [eu.overlay.address] });
  us.overlay.announce('team/project');
  await expect.poll(() => first(ap.overlay.findRegion('us', NEVER))).toEqual(us.member);
  expect(await echo(ap, us.locator)).toBe('hello');
  await expect.poll(() => collect(ap.overlay.findHolders('team/project', NEVER))).toEqual([us.member]);
  expect(await collect(us.overlay.findHolders('team/project', NEVER))).toEqual([]);
  expect(await collect(ap.overlay.findHolders('team/other', NEVER))).toEqual([]);
  expect(await collect(ap.overlay.findRegion('mars', NEVER))).toEqual([]);
  await expect(ap.overlay.open('nobody', NEVER)).rejects.toMatchObject({ reason: 'unreachable' });
});
