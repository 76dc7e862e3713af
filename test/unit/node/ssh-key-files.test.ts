import ssh2 from 'ssh2';
import { expect, test } from 'vitest';
import { parsePublicKeys, publicHostKey } from '../../../server/ssh/key-files.ts';

const [pair, second] = [0, 1].map(() => ssh2.utils.generateKeyPairSync('ed25519', { comment: 'me@laptop' }));
const base64 = pair.public.split(' ')[1];
const encoded = (text: string) => parsePublicKeys(text).map(({ publicKey }) => publicKey.toString('base64'));

test.each([
  ['as ssh-keygen writes it', `${pair.public}\n`],
  ['without a comment', `ssh-ed25519 ${base64}`],
  ['from Windows', `\ufeff${pair.public}\r\n\r\n`],
  ['with other spaces', `  ssh-ed25519\t${base64}  a  b `],
  ['twice, among comments', `# mine\n${pair.public}\n\n${pair.public}\n`],
  [
    'from PuTTY',
    `---- BEGIN SSH2 PUBLIC KEY ----\r\nComment: "eddsa-key"\r\n${base64.slice(0, 64)}\r\n${base64.slice(64)}\r\n---- END SSH2 PUBLIC KEY ----\r\n`,
  ],
])('a public key is read %s', (_, text) => expect(encoded(text)).toEqual([base64]));

test('a file may have several keys', () => {
  expect(encoded(`${pair.public}\n${second.public}`)).toEqual([base64, second.public.split(' ')[1]]);
});

test.each([
  ['is a private key', pair.private],
  ['has no public key', '\n# nothing\n'],
  ['cut short', `ssh-ed25519 ${base64.slice(0, 50)}`],
  ['line 2 has no public key', `${pair.public}\nhello`],
  ['has options', `from="10.0.0.1" ${pair.public}`],
  ['a security key', `sk-ssh-ed25519@openssh.com ${base64}`],
  ['a certificate', `ssh-ed25519-cert-v01@openssh.com ${base64}`],
  ['1024 bits', ssh2.utils.generateKeyPairSync('rsa', { bits: 1024 }).public],
])('a file is refused with the words "%s"', (words, text) =>
  expect(() => parsePublicKeys(text)).toThrow(words),
);

test('a host key must be a private key without a passphrase', () => {
  expect(publicHostKey(pair.private).line).toBe(`ssh-ed25519 ${base64}`);
  const locked = ssh2.utils.generateKeyPairSync('ed25519', {
    passphrase: 'x',
    cipher: 'aes256-ctr',
    rounds: 1,
  });
  for (const text of [pair.public, locked.private, ''])
    expect(() => publicHostKey(text)).toThrow('not a private key');
});
