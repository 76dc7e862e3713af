import { createServer } from 'node:net';
import { expect, test } from 'vitest';
import { repositoryTopic } from '../../../server/peers/topics.ts';
import { TestAuthority } from '../../support/federation-certificates.ts';
import { sandbox } from '../../support/sandbox.ts';
import { collect, echo, first, NEVER, newStore, startPeer } from './peer.ts';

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

test('nodes on one metadata store find each other with no seed, and through it the other regions', async () => {
  const box = sandbox();
  const meta = await newStore(box);
  const [one, two] = await Promise.all([1, 2].map(() => startPeer(box, ca, 'eu', { meta })));
  await expect.poll(() => one.overlay.peers()).toEqual([two.member]);
  const us = await startPeer(box, ca, 'us', { seeds: [one.overlay.address] });
  await expect.poll(() => echo(us, one.locator).catch(String)).toBe('hello');
  await Promise.all([one, two].map(({ overlay }) => overlay.close()));

  const three = await startPeer(box, ca, 'eu', { meta });
  expect(await echo(three, us.locator)).toBe('hello');
});

test('a seed is tried until it answers, and a restarted node rejoins without it', async () => {
  const box = sandbox();
  const stopped = await startPeer(box, ca, 'eu');
  const { key, listen } = stopped;
  await stopped.overlay.close();
  const seeds = [`/dns4/localhost/tcp/${listen.port}`];
  const us = await startPeer(box, ca, 'us', { seeds });
  await expect.poll(() => us.messages.join()).toMatch(/cannot join the seed .*ECONNREFUSED/);
  const eu = await startPeer(box, ca, 'eu', { key, listen });
  const ap = await startPeer(box, ca, 'ap', { seeds });
  await expect.poll(() => us.overlay.peers().length).toBe(2);

  await Promise.all([eu, us].map(({ overlay }) => overlay.close()));
  const again = await startPeer(box, ca, 'us', { seeds, key: us.key, meta: us.meta });
  await expect.poll(() => ap.overlay.peers()).toEqual([us.member]);
  // The node has a new port now, which replaces the one that its peer knew.
  await expect.poll(() => again.overlay.peers()).toEqual([ap.member]);
  ap.overlay.disconnect(us.locator);
  expect(await echo(ap, us.locator)).toBe('hello');
});

test('a lookup passes over a node that is silent, and ends when its signal aborts', async () => {
  const box = sandbox();
  const meta = await newStore(box);
  const dead = await startPeer(box, ca, 'us', { meta });
  await dead.overlay.close();
  const silent = createServer((socket) => socket.on('error', () => {})).listen(dead.listen);
  box.defer(() => void silent.close());
  const live = await startPeer(box, ca, 'us', { meta });
  const eu = await startPeer(box, ca, 'eu', { meta });

  const stop = new AbortController();
  const found = eu.overlay.findRegion('us', stop.signal)[Symbol.asyncIterator]();
  expect((await found.next()).value).toEqual(live.member);
  const rest = found.next();
  const opening = eu.overlay.open(dead.locator, stop.signal);
  stop.abort(new Error('enough'));
  await expect(rest).rejects.toThrow('enough');
  await expect(opening).rejects.toThrow('enough');
});

test("a holder that was found is remembered in the region's store", async () => {
  const box = sandbox();
  const us = await startPeer(box, ca, 'us');
  us.overlay.announce('team/project');
  const eu = await startPeer(box, ca, 'eu', { seeds: [us.overlay.address] });
  await expect.poll(() => first(eu.overlay.findHolders('team/project', NEVER))).toEqual(us.member);
  await expect.poll(() => collect(eu.meta.scan('peers/holders/'))).toHaveLength(1);
  us.overlay.withdraw('team/project');
  await eu.overlay.close();

  // No record of it is left in the DHT.
  const next = await startPeer(box, ca, 'eu', { meta: eu.meta });
  expect(await first(next.overlay.findHolders('team/project', NEVER))).toEqual(us.member);
  const ap = await startPeer(box, ca, 'ap', { seeds: [next.overlay.address] });
  await expect.poll(() => first(ap.overlay.findHolders('team/project', NEVER))).toEqual(us.member);
  expect(await collect(ap.overlay.dht.findProviders(repositoryTopic('team/project'), NEVER))).toEqual([]);
});

test('a node gives its peers the advertised address, and says so if it cannot listen', async () => {
  const box = sandbox();
  const { overlay, listen } = await startPeer(box, ca, 'eu');
  expect(overlay.address).toMatch(/^\/ip4\/127\.0\.0\.1\/tcp\/\d+\/p2p\/\w+$/);
  const translated = await startPeer(box, ca, 'eu', { advertise: { host: 'eu.example.com', port: 7411 } });
  expect(translated.overlay.address).toMatch(/^\/dns\/eu\.example\.com\/tcp\/7411\/p2p\/\w+$/);
  await expect(startPeer(box, ca, 'eu', { listen })).rejects.toMatchObject({
    reason: 'cannot-listen',
    message: expect.stringMatching(/^cannot listen for peers \(listen EADDRINUSE.*\); .* --peer-listen$/),
  });
});

test('a node that finds itself among its seeds passes over that one', async () => {
  const box = sandbox();
  const { overlay, key, listen } = await startPeer(box, ca, 'eu');
  const seeds = [overlay.address, `/ip4/127.0.0.1/tcp/${listen.port}`];
  await overlay.close();
  const eu = await startPeer(box, ca, 'eu', { key, listen, seeds });
  const us = await startPeer(box, ca, 'us', { seeds });
  await expect.poll(() => eu.overlay.announcer.isSettled).toBe(true);
  expect(eu.overlay.peers()).toEqual([us.member]);
  expect(eu.messages.slice(1)).toEqual(['admitted a peer of us']);
});
