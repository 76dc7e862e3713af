import { generateKeyPairSync } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import {
  formatCertificateFile,
  newCertificate,
  type CertificateFile,
} from '../../server/peers/certificate-file.ts';
import { endorse, Revocations, signRevocation } from '../../shared/identity/certificate.ts';
import { rawPublicKey } from '../../shared/identity/proof.ts';

const now = () => Math.floor(Date.now() / 1000);

/** A federation's authority in memory, which is quicker than `git-dht-node ca`. */
export class TestAuthority {
  readonly key = generateKeyPairSync('ed25519').privateKey;
  readonly publicKey = rawPublicKey(this.key);
  private readonly revoked = new Revocations(this.publicKey);

  constructor(readonly rootRegion: string) {}

  /** A certificate that lasts `seconds`, which may be negative. */
  issue(region: string, seconds = 86_400) {
    return newCertificate(this.key, { rootRegion: this.rootRegion, region, expires: now() + seconds });
  }

  /** Writes a file for `--peer-cert`. */
  write(path: string, region: string, seconds?: number) {
    const file = this.issue(region, seconds);
    writeFileSync(path, formatCertificateFile(file), { mode: 0o600 });
    return { ...file, path };
  }

  /** Returns the list of all revocations so far. `storeRevocations` gives it to a region. */
  revoke({ info }: CertificateFile) {
    this.revoked.merge(signRevocation(this.key, info), now());
    return this.revoked.bytes;
  }
}

/** What the node with this raw public key shows to peers and agents. */
export function endorsed({ certificate, key }: CertificateFile, nodeKey: Uint8Array) {
  return endorse(certificate, key, nodeKey);
}
