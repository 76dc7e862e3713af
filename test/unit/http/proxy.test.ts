import { expect, test } from 'vitest';
import { environmentProxy, proxyName } from '../../../platform/http/proxy.ts';

function chosen(url: string, env) {
  const proxy = environmentProxy(new URL(url), env);
  return proxy && proxyName(proxy);
}

test("a node takes its proxy from the first of Node's usual variables that is set", () => {
  const names = [
    'npm_config_https_proxy',
    'https_proxy',
    'HTTPS_PROXY',
    'npm_config_proxy',
    'all_proxy',
    'ALL_PROXY',
  ];
  for (const [first] of names.entries()) {
    const env = Object.fromEntries(names.map((name, at) => [name, at < first ? '' : `http://proxy${at}`]));
    expect(chosen('https://host', env)).toBe(`http://proxy${first}:80`);
  }
  expect(chosen('https://host', { http_proxy: 'proxy' })).toBeUndefined();
  expect(chosen('http://host', { HTTP_PROXY: 'proxy' })).toBe('http://proxy:80');
  expect(chosen('https://host', { https_proxy: 'proxy' })).toBe('https://proxy:443');
  expect(() => chosen('https://host', { https_proxy: 'http://me:secret@' })).toThrow(
    /^the proxy is not a URL(?!.*secret)/,
  );
});

test("a node's no_proxy names hosts exactly, unless an entry starts with a dot or a star", () => {
  const matching = ['*', 'a, GIT.example.com', '.example.com', '*.example.com', 'git.example.com:443', 'a *'];
  const others = ['', 'example.com', 'git.example.com:80', '.git.example.com'];
  const bypasses = (no_proxy: string) => !chosen('https://git.example.com', { all_proxy: 'proxy', no_proxy });
  expect([...matching, ...others].filter(bypasses)).toEqual(matching);
});

test.each([
  ['me:p%40ss', 'me:p@ss'],
  ['me:100%', 'me:100%'],
  ['m%C3%A9', 'mé:'],
])('the credentials %s in a URL are sent as %s', (written, sent) => {
  const proxy = environmentProxy(new URL('https://host'), { https_proxy: `http://${written}@proxy` });
  expect(proxy.authorization).toBe(`Basic ${Buffer.from(sent).toString('base64')}`);
});
