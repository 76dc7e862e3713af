import { expect, test } from 'vitest';
import { cachedUrl, hostUrl, parseCache, readCaches } from '../../../agent/git/caches.ts';
import { GitConfig } from '../../../agent/git/config.ts';

const read = (...entries: [string, string][]) =>
  readCaches(new GitConfig(entries.map(([host, cache]) => [`dht.${host}.cache`, cache])));

const { caches } = read(
  ['git@host.example:', 'https://cache.example/h'],
  ['https://host.example:8443/git', 'https://cache.example/h/'],
  ['https://host.example:8443/git/big/', 'https://big.example/b/'],
  ['ssh://git@other.example:2222/team/', 'http://127.0.0.1:7000/o/'],
);

test.each([
  ['https://host.example:8443/git/a/b.git', 'https://cache.example/h/a/b.git'],
  ['dht::https://me:secret@host.example:8443/git/a/b/', 'https://cache.example/h/a/b'],
  ['https://host.example:8443/git/big/c', 'https://big.example/b/c'],
  ['git@host.example:a/my%20b.git', 'https://cache.example/h/a/my%20b.git'],
  ['ssh://git@other.example:2222/team/x', 'http://127.0.0.1:7000/o/x'],
  ['https://host.example:8443/gitlab/a', undefined],
  ['https://host.example:8443/git/', undefined],
  ['git@host.example:../o/x', undefined],
  ['git@host.example:%2e%2e/o/x', undefined],
  ['git@host.example:a?b', undefined],
])('the remote %s is cached at %s', (remote, expected) => {
  expect(cachedUrl(remote, caches)).toBe(expected);
});

test.each([
  ['https://cache.example/h/a/b.git', 'https://host.example:8443/git/a/b.git'],
  ['http://127.0.0.1:7000/o/x', 'https://other.example/team/x'],
  ['https://cache.example/hosted/a', undefined],
  ['https://cache.example/h/../hosted/a', undefined],
  ['https://cache.example/h/..%2fhosted', undefined],
  ['http://cache.example/h/a', undefined],
  ['https://cache.example:444/h/a', undefined],
])('%s gets the login for %s', (url, expected) => {
  expect(hostUrl(new URL(url), caches)?.href).toBe(expected);
});

test.each([
  ['https://host.example/', 'http://cache.example/h/', 'plain HTTP'],
  ['https://host.example/', 'http://127.0.0.1.example/h/', 'plain HTTP'],
  ['https://host.example/', 'https://me:secret@cache.example/h/', 'without a login'],
  ['https://host.example/', 'cache.example', 'is not a URL'],
  ['host.example', 'https://cache.example/h/', 'names no host'],
  ['https://', 'https://cache.example/h/', 'names no host'],
])('%s with the cache %s is refused', (host, cache, cause) => {
  expect(() => parseCache(host, cache)).toThrow(cause);
  expect(read([host, cache])).toMatchObject({ caches: [], problems: [{ reason: 'invalid-setting' }] });
});

test('an empty value turns off the cache that an earlier file names', () => {
  expect(read(['git@h:', 'https://cache.example/h/'], ['git@h:', ''])).toEqual({ caches: [], problems: [] });
});
