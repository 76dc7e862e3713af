import fc from 'fast-check';
import { generateKeyPairSync } from 'node:crypto';
import { expect, test } from 'vitest';
import { formatCertificateFile, parseCertificateFile } from '../../../server/peers/certificate-file.ts';
import { RevocationList } from '../../../shared/generated/certificate.js';
import {
  endorse,
  Revocations,
  signRevocation,
  verifyCertificate,
} from '../../../shared/identity/certificate.ts';
import { rawPublicKey } from '../../../shared/identity/proof.ts';
import { endorsed, TestAuthority } from '../../support/federation-certificates.ts';

const newKey = () => generateKeyPairSync('ed25519').privateKey;
const ca = new TestAuthority('eu');
const file = ca.issue('us');
const { expires } = file.info;
const publicKey = rawPublicKey(newKey());
const claim = {
  certificate: endorsed(file, publicKey),
  publicKey,
  authority: ca.publicKey,
  nowSeconds: expires - 1,
};

function refusal(changes: object) {
  try {
    verifyCertificate({ ...claim, ...changes });
    return 'accepted';
  } catch (error) {
    return `${error.reason}: ${error.message}`;
  }
}

test('a certificate names its region and the root, until the second in which it expires', () => {
  expect(verifyCertificate(claim)).toMatchObject({ region: 'us', rootRegion: 'eu', id: file.info.id });
  expect(refusal({ nowSeconds: expires })).toMatch(/^certificate-refused: .* expired at/);
});

test.each([
  ['none', { certificate: new Uint8Array() }, 'has no certificate'],
  ['another authority', { authority: rawPublicKey(newKey()) }, "another federation's"],
  ["another node's", { publicKey: rawPublicKey(newKey()) }, "not for this node's key"],
  ['one without its key', { certificate: endorse(file.certificate, newKey(), publicKey) }, 'not for this'],
  ['one that is not endorsed', { certificate: file.certificate }, ''],
  ['a revoked one', { revocations: signRevocation(ca.key, file.info) }, 'is revoked'],
])('a certificate is refused: %s', (_, changes, words) => {
  expect(refusal(changes)).toMatch(RegExp(`^certificate-refused: .*${words}`));
});

test('a certificate with any one bit changed, or cut short, is refused', () => {
  for (let at = 0; at < claim.certificate.length; at++) {
    const certificate = Uint8Array.from(claim.certificate);
    certificate[at] ^= 1 << (at % 8);
    expect(refusal({ certificate }), `byte ${at}`).toMatch(/^certificate-refused/);
    expect(refusal({ certificate: claim.certificate.subarray(0, at) })).toMatch(/^certificate-refused/);
  }
});

test('only the authority can revoke', () => {
  const { entries } = RevocationList.decode(signRevocation(file.key, file.info));
  const forged = RevocationList.encode({ format: 1, authority: ca.publicKey, entries }).finish();
  expect(refusal({ revocations: forged })).toBe('accepted');
  expect(refusal({ revocations: Buffer.from('not a list') })).toBe('accepted');
  expect(Revocations.parse(forged)).toBeUndefined();
});

test('lists of revocations merge to their union, in any order', () => {
  const infos = Array.from({ length: 5 }, () => ca.issue('us').info);
  const singles = infos.map((info) => signRevocation(ca.key, info));
  const merged = (lists: Uint8Array[]) => {
    const all = new Revocations(ca.publicKey);
    for (const list of lists) all.merge(list, expires);
    return all;
  };
  const property = fc.property(fc.array(fc.shuffledSubarray([0, 1, 2, 3, 4]), { maxLength: 4 }), (picks) => {
    const lists = picks.map((pick) => merged(pick.map((index) => singles[index])).bytes);
    const union = merged(lists);
    expect(infos.map(({ id }) => union.has(id))).toEqual(infos.map((_, at) => picks.flat().includes(at)));
    expect(merged(lists.toReversed()).bytes).toEqual(union.bytes);
  });
  fc.assert(property, { seed: 1, numRuns: 20 });
});

test('a revocation is dropped only long after its certificate has expired', () => {
  const list = signRevocation(ca.key, file.info);
  expect(new Revocations(ca.publicKey).merge(list, expires + 29 * 86_400)).toEqual([file.info.id]);
  expect(new Revocations(ca.publicKey).merge(list, expires + 31 * 86_400)).toEqual([]);
});

test("a certificate's file survives other line endings and indentation, and not another's key", () => {
  const text = formatCertificateFile(file);
  for (const variant of [
    `\ufeff${text.replaceAll('\n', '\r\n')}`,
    text.replace(/^/gm, '  '),
    text.replaceAll('\n', ' '),
  ])
    expect(parseCertificateFile(variant).info.id).toBe(file.info.id);
  expect(() => parseCertificateFile(formatCertificateFile({ ...file, key: newKey() }))).toThrow(
    'another certificate',
  );
});
