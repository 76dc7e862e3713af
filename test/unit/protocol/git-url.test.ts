import { expect, test } from 'vitest';
import {
  clusterUrl,
  hasSafeAuthority,
  parseGitUrl,
  parseHttpUrl,
  redactUrls,
  sshLogin,
  withoutCredentials,
} from '../../../shared/protocol/git-url.ts';
import { sandbox } from '../../support/sandbox.ts';

const HOSTS = ['host', 'host.example', '[host]', '[::1]', '[host:23]'].flatMap((host) => [
  host,
  `me@${host}`,
]);
const URLS = [
  ...[...HOSTS, '[me@::1]', '[me@host:23]', ''].flatMap((host) =>
    ['a.git', '/a/b', '~me/a', 'a:b', '22/a', 'a b'].map((path) => `${host}:${path}`),
  ),
  ...[...HOSTS, '::1', 'host:', 'host:22', '[::1]:', 'me@[::1]:22', '[me@::1]:22', 'a@b@host:22'].flatMap(
    (host) => ['ssh', 'git+ssh', 'ssh+git', 'git'].map((scheme) => `${scheme}://${host}/a/b:c@d`),
  ),
  ...['a', './a:b', '../a', '/a/b', '/a:b', 'a/b::c', 'file:///a/b', 'file://host/a'],
];

test('a URL is split where git splits it', async () => {
  const box = sandbox();
  await box.git('.', 'init', '-q');
  for (const text of URLS) {
    // With this flag git prints the parts, and connects to nothing.
    const printed = await box.git('.', 'fetch-pack', '--diag-url', text);
    const theirs = Object.fromEntries(
      [...printed.matchAll(/^Diag: (\w+)=(.*)$/gm)].map((line) => line.slice(1)),
    );
    const url = parseGitUrl(text);
    const host =
      url.transport === 'ssh'
        ? { userandhost: sshLogin(url), port: url.port || 'NONE' }
        : { hostandport: url.authority };
    expect({ url: text, protocol: url.transport, ...host, path: url.path }).toEqual(theirs);
  }
});

test('the address behind a remote helper is split too, but has no transport', () => {
  expect(parseGitUrl('dht::https://me:p:w@d@[::1]:8443/a%20b.git')).toEqual({
    helper: 'dht',
    scheme: 'https',
    authority: 'me:p:w@d@[::1]:8443',
    user: 'me',
    password: 'p:w@d',
    host: '::1',
    port: '8443',
    path: '/a%20b.git',
  });
  for (const text of ['ext::sh -c x', '9p::a', '::a', 'codecommit://a', 'constructor://a', 'SSH://host/a'])
    expect(parseGitUrl(text).transport, text).toBeUndefined();
});

test('an authority is safe unless it could be an option or holds a password', () => {
  const safe = ['git@host:a', 'ssh://me@[::1]:22/a', 'https://host:8443/a'];
  const others = ['-flag:a', 'ssh://-flag/a', 'ssh://me@-flag/a', 'ssh://me:pw@host/a', '[-flag]:a', '/a'];
  expect([...safe, ...others].filter((text) => hasSafeAuthority(parseGitUrl(text)))).toEqual(safe);
});

test('only an HTTP URL can be a cluster', () => {
  expect(clusterUrl('dht::HTTPS://Host:443/a.git//#b')?.href).toBe('https://host/a.git');
  expect(parseHttpUrl('dht::https://host/a')).toBeUndefined();
  for (const text of ['ssh://host/a', 'https:host/a', 'https://', 'other::https://host/a'])
    expect(clusterUrl(text), text).toBeUndefined();
});

test('credentials are removed from a URL and from a message', () => {
  expect(withoutCredentials('dht::https://me:p@s s@host/a@b')).toBe('dht::https://host/a@b');
  expect(redactUrls('http://me:pw@one/a, http://two for me@host, ssh://me@three')).toBe(
    'http://one/a, http://two for me@host, ssh://three',
  );
});
