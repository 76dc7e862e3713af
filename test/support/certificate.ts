import type { Sandbox } from './sandbox.ts';

/** Makes `NAME.pem` and `NAME.key` for 127.0.0.1, and returns their paths. It is self-signed unless `issuer` names an earlier one. */
export async function issueCertificate(box: Sandbox, name = 'test', issuer?: string) {
  const [cert, key] = [box.path(`${name}.pem`), box.path(`${name}.key`)];
  const signed = ['-CA', `${issuer}.pem`, '-CAkey', `${issuer}.key`, '-addext', 'basicConstraints=CA:FALSE'];
  const { status, stderr } = await box.run('.', 'openssl', [
    ...'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes'.split(' '),
    ...['-subj', `/CN=${name}`, '-addext', 'subjectAltName=IP:127.0.0.1', '-keyout', key, '-out', cert],
    ...(issuer ? signed : []),
  ]);
  if (status !== 0) throw new Error(`openssl exited with ${status}:\n${stderr}`);
  return { cert, key };
}
