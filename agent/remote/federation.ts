import { asBuffer } from '../../shared/bytes.ts';
import { Revocations, verifyCertificate, type CertificateInfo } from '../../shared/identity/certificate.ts';
import { KEY_BYTES, type ProvenKey } from '../../shared/identity/proof.ts';

const nowSeconds = (): number => Date.now() / 1000;

/** The federation that a host has named as its own. It decides which nodes may be sent that host's credentials. */
export class Federation {
  /** Returns undefined if `authority` is no key. */
  static of(authority: Uint8Array | undefined, seedRegion: string): Federation | undefined {
    return authority?.length === KEY_BYTES ? new Federation(Buffer.from(authority), seedRegion) : undefined;
  }

  /** Reads what `toJSON` has returned. */
  static restore(saved: unknown): Federation | undefined {
    const { authority, revocations, seedRegion } = (saved ?? {}) as Record<string, unknown>;
    if (typeof authority !== 'string' || typeof revocations !== 'string' || typeof seedRegion !== 'string')
      return undefined;
    const federation = Federation.of(Buffer.from(authority, 'base64'), seedRegion);
    federation?.addRevocations(Buffer.from(revocations, 'base64'));
    return federation;
  }

  private readonly revocations: Revocations;

  private constructor(
    readonly authority: Uint8Array,
    /** The region to which the host itself last led. */
    public seedRegion: string,
  ) {
    this.revocations = new Revocations(authority);
  }

  hasAuthority(authority: Uint8Array | undefined): boolean {
    return authority !== undefined && asBuffer(this.authority).equals(authority);
  }

  /** Returns whether any was new. None is dropped, so a node with an old list cannot bring a certificate back. */
  addRevocations(list: Uint8Array | undefined): boolean {
    return list !== undefined && this.revocations.merge(list, nowSeconds()).length > 0;
  }

  /** Fails with `certificate-refused` unless the node that has proved this key belongs now. */
  verify({ publicKey, certificate }: ProvenKey): CertificateInfo {
    const { authority } = this;
    const revocations = this.revocations.bytes;
    return verifyCertificate({ certificate, publicKey, authority, revocations, nowSeconds: nowSeconds() });
  }

  toJSON(): Record<'authority' | 'revocations' | 'seedRegion', string> {
    return {
      authority: asBuffer(this.authority).toString('base64'),
      revocations: asBuffer(this.revocations.bytes).toString('base64'),
      seedRegion: this.seedRegion,
    };
  }
}
