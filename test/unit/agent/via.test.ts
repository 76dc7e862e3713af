import { expect, test } from 'vitest';
import { bypasses, parseProxy, proxyVariable } from '../../../platform/http/proxy.ts';
import { differ, isFitForRemote } from '../../../agent/git/upstream-url.ts';

const FAR = new URL('https://dht.example.com/team/project.git');

test('only HTTP and SSH URLs are fit for a remote, and a path only from this machine', () => {
  const fit = [
    'https://example.com/a/b.git',
    'http://[::1]:80/a',
    'ssh://git@example.com:22/a',
    'git@example.com:a/b',
  ];
  const paths = ['/srv/a.git', 'file:///srv/a.git'];
  const unfit = [
    ...[
      '',
      'a/b',
      '../a',
      'helper::a',
      'git://example.com/a',
      'other://example.com/a',
      '//example.com/a',
      'c:a',
    ],
    ...['-flag:a', 'ssh://-flag/a', 'git@example.com:-flag', 'https://me:secret@example.com/a'],
    ...['https://example.com/a\nb', 'https://example.com/\u202ea', 'file://example.com/a'],
  ];
  const accepted = (mirror) => [...fit, ...paths, ...unfit].filter((url) => isFitForRemote(url, mirror));
  expect(accepted(FAR)).toEqual(fit);
  expect(accepted(new URL('http://127.0.0.1.example.com/a'))).toEqual(fit);
  expect(accepted(new URL('http://127.0.0.1:7410/a'))).toEqual([...fit, ...paths]);
});

test('two ways to one repository do not differ, but a fork does', () => {
  const upstream = 'https://example.com/team/project.git';
  const same = [
    'git@example.com:Team/project',
    'ssh://git@alias:7999/team/project.git/',
    'dht::https://me:x@example.com/scm/team/project',
  ];
  const others = ['https://example.com/me/project.git', 'git@example.com:team/other.git'];
  expect([...same, ...others].filter((url) => differ(upstream, url))).toEqual(others);
});

test("no_proxy and a proxy's port follow curl's rules", () => {
  const lists = [
    '*',
    'example.com',
    '.EXAMPLE.com',
    'a, dht.example.com.',
    'ample.com',
    '*.example.com',
    'a,*',
    '',
  ];
  expect(lists.filter((list) => bypasses(list, FAR))).toEqual(lists.slice(0, 4));
  expect(bypasses('10.0.0.0/8', new URL('http://10.1.2.3'))).toBe(true);
  expect(bypasses('10.0.0.0/99,::1', new URL('http://10.1.2.3'))).toBe(false);
  expect(bypasses('::1', new URL('http://[::1]'))).toBe(true);
  const proxies = ['proxy', 'proxy:80', 'http://me:1@proxy/', 'https://proxy'];
  expect(proxies.map((text) => parseProxy(text).port)).toEqual([1080, 80, 1080, 443]);
  expect(proxyVariable(new URL('http://example.com'), { HTTP_PROXY: 'proxy' })).toBeUndefined();
});
