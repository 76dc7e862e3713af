// Reads the files in which SSH keeps keys, and makes host keys.
import ssh2, { type ParsedKey } from 'ssh2';
import { createPublicKey } from 'node:crypto';
import { printable } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';

const MIN_RSA_BITS = 2048;
/** The keys of one file are stored in one transaction. */
const MAX_KEYS_IN_FILE = 50;
const TYPES = /^(ssh-ed25519|ssh-rsa|ecdsa-sha2-nistp(256|384|521))$/;
const MAKE_ONE = 'make one with "ssh-keygen -t ed25519"';

/** Reads the lines of a `.pub` or `authorized_keys` file, or the one key that PuTTY exports in the form of RFC 4716. */
export function parsePublicKeys(file: string): { publicKey: Buffer; comment: string }[] {
  const text = file.replace(/\r\n?/g, '\n').trim();
  if (/PRIVATE KEY-----|^PuTTY-User-Key-File/m.test(text))
    throw invalid('this is a private key', 'keep it to yourself, and give the file whose name ends in .pub');
  const entries = text.startsWith('---- BEGIN SSH2')
    ? [fromRfc4716(text)]
    : text.split('\n').map((line) => line.trim().replace(/\s+/g, ' '));
  const keys = new Map<string, { publicKey: Buffer; comment: string }>();
  for (const [at, entry] of entries.entries()) {
    if (!entry || entry.startsWith('#')) continue;
    const key = parsePublicKey(entry, entries.length > 1 ? `line ${at + 1}` : 'the file');
    const publicKey = key.getPublicSSH();
    keys.set(publicKey.toString('hex'), { publicKey, comment: printable(key.comment).slice(0, 200) });
  }
  if (keys.size === 0) throw invalid('the file has no public key', 'give one such as ~/.ssh/id_ed25519.pub');
  if (keys.size > MAX_KEYS_IN_FILE)
    throw invalid(`the file has more than ${MAX_KEYS_IN_FILE} keys`, 'split it');
  return [...keys.values()];
}

/** ssh2 reads only RSA keys in this form, so it is turned into a line of a `.pub` file. */
function fromRfc4716(text: string): string {
  const lines = text.replaceAll('\\\n', '').split('\n').slice(1, -1);
  const base64 = lines
    .filter((line) => !line.includes(':'))
    .join('')
    .replace(/\s/g, '');
  const comment = /^Comment: *"?(.*?)"? *$/im.exec(lines.join('\n'))?.[1] ?? '';
  // The key starts with the length of its type's name, in four bytes, and that name.
  const bytes = Buffer.from(base64, 'base64');
  return `${bytes.toString('latin1', 4, 4 + (bytes.at(3) ?? 0))} ${base64} ${comment}`;
}

function parsePublicKey(text: string, place: string): ParsedKey {
  const [type] = text.split(' ');
  if (type.startsWith('sk-'))
    throw invalid(`${place} has a security key, which a node cannot verify`, MAKE_ONE);
  if (type.includes('-cert-')) throw invalid(`${place} has a certificate`, 'give the public key itself');
  // To ignore options such as "from=" would allow more than their author has meant to.
  if (!/^(ssh-|ecdsa-)/.test(type) && / (ssh-|ecdsa-)\S+ AAAA/.test(text))
    throw invalid(`${place} has options or a host name before its key`, 'remove them');
  const key = tryParsing(text);
  if (!key)
    throw invalid(
      `${place} has no public key, or one that is cut short`,
      'copy the whole line of a .pub file',
    );
  checkStrength(key, place);
  return key;
}

/** Checks the text of a private key file, and returns the public key in the form of a `.pub` file. */
export function publicHostKey(privateKey: string): { line: string; publicKey: Buffer } {
  const key = tryParsing(privateKey);
  if (!key?.isPrivateKey())
    throw invalid(
      'the file is not a private key without a passphrase',
      'give one such as ssh_host_ed25519_key',
    );
  checkStrength(key, 'the file');
  const publicKey = key.getPublicSSH();
  return { line: `${key.type} ${publicKey.toString('base64')}`, publicKey };
}

export function makeHostKey(): string {
  return ssh2.utils.generateKeyPairSync('ed25519').private;
}

/** The parser accepts some damaged keys that OpenSSL would then refuse at every sign-in. */
function tryParsing(text: string): ParsedKey | undefined {
  try {
    const key = ssh2.utils.parseKey(text);
    return key instanceof Error || !createPublicKey(key.getPublicPEM()) ? undefined : key;
  } catch {
    return undefined;
  }
}

function checkStrength(key: ParsedKey, place: string): void {
  if (!TYPES.test(key.type))
    throw invalid(`${place} has a key of the type ${key.type}, which is too weak`, MAKE_ONE);
  const bits = createPublicKey(key.getPublicPEM()).asymmetricKeyDetails?.modulusLength ?? MIN_RSA_BITS;
  if (bits < MIN_RSA_BITS)
    throw invalid(`${place} has an RSA key of ${bits} bits, and ${MIN_RSA_BITS} are needed`, MAKE_ONE);
}

function invalid(problem: string, advice: string): DhtError {
  return new DhtError('invalid-key-file', problem, { advice });
}
