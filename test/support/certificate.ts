import { createPrivateKey, KeyObject, webcrypto } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import * as x509 from '@peculiar/x509';
import type { Sandbox } from './sandbox.ts';

const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };
const DAY_MS = 86_400_000;

/** Makes `NAME.pem` and `NAME.key` for 127.0.0.1, and returns their paths. It is self-signed unless `issuer` names an earlier one. */
export async function issueCertificate(box: Sandbox, name = 'test', issuer?: string) {
  const [cert, key] = [box.path(`${name}.pem`), box.path(`${name}.key`)];
  const { subtle } = webcrypto;
  const { publicKey, privateKey } = await subtle.generateKey(ALGORITHM, true, ['sign', 'verify']);
  writeFileSync(key, KeyObject.from(privateKey).export({ type: 'pkcs8', format: 'pem' }), { mode: 0o600 });
  const issuerKey = createPrivateKey(readFileSync(box.path(`${issuer ?? name}.key`))).export({
    format: 'jwk',
  });
  const certificate = await x509.X509CertificateGenerator.create(
    {
      subject: `CN=${name}`,
      issuer: `CN=${issuer ?? name}`,
      notBefore: new Date(Date.now() - DAY_MS),
      notAfter: new Date(Date.now() + 30 * DAY_MS),
      publicKey,
      signingKey: await subtle.importKey('jwk', issuerKey, ALGORITHM, false, ['sign']),
      signingAlgorithm: ALGORITHM,
      extensions: [
        new x509.BasicConstraintsExtension(!issuer, undefined, true),
        new x509.SubjectAlternativeNameExtension([{ type: 'ip', value: '127.0.0.1' }]),
      ],
    },
    webcrypto,
  );
  writeFileSync(cert, `${certificate.toString('pem')}\n`);
  return { cert, key };
}
