import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { announcedAddresses, usableAddresses } from '../../../server/peers/addresses.ts';
import {
  Announcer,
  BURST,
  GAP_MS,
  IDLE_MS,
  MAX_REPOSITORIES,
  RENEW_MS,
} from '../../../server/peers/announcer.ts';
import {
  MAX_PROVIDERS,
  MAX_RECORDS,
  ProviderRecords,
  RECORD_LIFETIME_MS,
} from '../../../server/peers/provider-records.ts';

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

const pass = (ms: number) => vi.advanceTimersByTimeAsync(ms);

/** An announcer whose node has `tableSize` peers, and a list of what it has put into the DHT. */
function announcing(tableSize = 8) {
  const sent: string[] = [];
  const dht = { tableSize, isJoining: false, provide: vi.fn(async (topic) => void sent.push(topic)) };
  const announcer = new Announcer(['own'], dht);
  const change = (size: number) => {
    while (dht.tableSize !== size) {
      dht.tableSize += Math.sign(size - dht.tableSize);
      announcer.tableChanged();
    }
  };
  dht.tableSize = 0;
  change(tableSize);
  const times = (topic: string) => sent.filter((each) => each === topic).length;
  return { announcer, dht, sent, change, times, use: (name: string) => announcer.use(name, String) };
}

test('a region that uses very many repositories announces them at a bounded rate, and its own records too', async () => {
  const { sent, times, use } = announcing();
  for (let minute = 0; minute < 2; minute++) {
    for (let index = 0; index < 50_000; index++) use(`${minute}/${index}`);
    await pass(60_000);
  }
  expect(times('own')).toBe(1);
  expect(sent.length - 1).toBeLessThanOrEqual(BURST + 120_000 / GAP_MS);
  expect(sent).toEqual(expect.arrayContaining(['0/49999', '1/49999']));
  expect(MAX_REPOSITORIES * GAP_MS + RENEW_MS).toBeLessThan(RECORD_LIFETIME_MS);
});

test('a record is renewed before it expires, until its repository is idle or withdrawn', async () => {
  const { announcer, times, use } = announcing();
  ['idle', 'busy', 'withdrawn'].forEach(use);
  await pass(RENEW_MS + 5000);
  expect(['own', 'idle', 'busy', 'withdrawn'].map(times)).toEqual([2, 2, 2, 2]);
  announcer.withdraw('withdrawn');
  await pass(RENEW_MS);
  use('busy');
  await pass(IDLE_MS - RENEW_MS);
  expect(['own', 'idle', 'busy', 'withdrawn'].map(times)).toEqual([5, 3, 5, 2]);
});

test('records are put again after a failure, and once when the federation has changed much', async () => {
  const { dht, change, times } = announcing(20);
  dht.provide.mockRejectedValueOnce(new Error('no peer'));
  await pass(15_000);
  expect([dht.provide.mock.calls.length, times('own')]).toEqual([2, 1]);
  change(22);
  await pass(15_000);
  expect(times('own')).toBe(1);
  for (let size = 23; size < 40; size++) await pass(500).then(() => change(size));
  await pass(15_000);
  expect(times('own')).toBe(2);
});

test('a peer stores a bounded number of records, which expire unless they are renewed', async () => {
  const records = new ProviderRecords();
  const put = (key: string, peer: string) => records.put(`/dht/provider/${key}/${peer}`, new Uint8Array());
  const providers = (key: string) =>
    records.query({ prefix: `/dht/provider/${key}` }).map((pair) => String(pair.key).split('/')[4]);
  for (let index = 0; index < MAX_RECORDS + 100; index++) put(`key${index}`, 'a');
  expect([records.size, providers('key0'), providers('key200')]).toEqual([MAX_RECORDS, [], ['a']]);
  for (let index = 0; index < 100; index++) put('popular', `peer${index}`);
  expect(providers('popular')).toHaveLength(MAX_PROVIDERS);

  await pass(RECORD_LIFETIME_MS - 1);
  put('popular', 'peer99');
  await pass(1);
  expect([providers('popular'), providers('key200')]).toEqual([['peer99'], []]);
  expect(() => records.put('/dht/record/anything', new Uint8Array())).toThrow();
});

test('a node dials only hosts and TCP ports, and tells its peers only addresses that they can use', () => {
  const hostile = [
    '/unix/%2Ftmp%2Fx',
    '/dnsaddr/example.com',
    '/ip4/10.0.0.1/udp/1',
    '/ip4/999.0.0.1/tcp/1',
    '/ip4/10.0.0.1/tcp/70000',
  ];
  expect(usableAddresses([...hostile, '/ip6/::1/tcp/1', '/ip6/::1/tcp/1'])).toEqual(['/ip6/::1/tcp/1']);
  const listening = ['/ip4/127.0.0.1/tcp/7411', '/ip4/169.254.0.9/tcp/7411', '/ip4/10.0.0.1/tcp/7411'];
  expect(announcedAddresses(listening, { host: '0.0.0.0', port: 0 })).toEqual([listening[2]]);
  expect(announcedAddresses(listening, { host: 'eu.example.com', port: 0 })).toEqual([
    '/dns/eu.example.com/tcp/7411',
  ]);
});
