import { expect, test } from 'vitest';
import { findInNetrc } from '../../../agent/credentials/netrc.ts';

test.each([
  ['machine host login me password secret', '', 'me:secret'],
  [
    '\ufeffmachine other login a password b\r\nMACHINE Host\r\n\tpassword secret\r\n\tlogin me\r\n',
    '',
    'me:secret',
  ],
  ['machine host login a password b\nmachine host login me password secret', 'me', 'me:secret'],
  ['machine host password secret', 'me', 'me:secret'],
  ['machine host login token', '', 'token:'],
  ['machine host login me password "two \\"words\\""', '', 'me:two "words"'],
  ['machine host login machine account login password default', '', 'machine:default'],
  [
    '# machine host login a password b\nmacdef init\nmachine host login c password d\n\ndefault login me password secret',
    '',
    'me:secret',
  ],
  ['machine host login a password b', 'me', undefined],
  ['machine host.example.com login a password b\nmachine', '', undefined],
])('%j has for the user "%s": %s', (text, user, expected) => {
  const found = findInNetrc(text, 'host', user);
  expect(found && `${found.login}:${found.password}`).toBe(expected);
});
