// Signs and checks the certificates and revocations by which a node proves that it belongs to a federation.
import '../protobuf-runtime.ts';
import { createHash, sign, type KeyObject } from 'node:crypto';
import { asBuffer } from '../bytes.ts';
import { DhtError } from '../errors.ts';
import { Certificate, Endorsement, Revocation, RevocationList, Signed } from '../generated/certificate.js';
import { hasSigned, rawPublicKey } from './proof.ts';

const FORMAT = 1;
/** A revocation outlives its certificate by this long, for the sake of clocks that are behind. */
const REVOCATION_MARGIN_SECONDS = 30 * 86_400;

export const REGION_NAME = /^[A-Za-z0-9][\w.-]{0,62}$/;

type Kind = 'certificate' | 'endorsement' | 'revocation';

/** What a certificate says. Keys are raw Ed25519 public keys, and times are Unix seconds. */
export interface CertificateFields {
  authority: Uint8Array;
  rootRegion: string;
  region: string;
  key: Uint8Array;
  issued: number;
  expires: number;
}

export interface CertificateInfo extends CertificateFields {
  /** The name by which it is listed and revoked. */
  id: string;
}

/** A short name for a certificate's or an authority's key. */
export function fingerprint(publicKey: Uint8Array): string {
  return createHash('sha256').update(publicKey).digest('hex').slice(0, 16);
}

export function isoTime(seconds: number): string {
  return new Date(seconds * 1000).toISOString().replace('.000', '');
}

export function signCertificate(
  authorityKey: KeyObject,
  fields: Omit<CertificateFields, 'authority'>,
): Uint8Array {
  const statement = Certificate.encode({ ...fields, format: FORMAT, authority: rawPublicKey(authorityKey) });
  return signed('certificate', statement.finish(), authorityKey);
}

/** Checks that the authority which a certificate names has signed it. The caller decides whether to trust that one. */
export function readCertificate(certificate: Uint8Array): CertificateInfo {
  const { fields, isSignedBy } = opened('certificate', Certificate, certificate);
  const { authority, rootRegion, region, key, issued, expires } = fields;
  if (!isSignedBy(authority)) throw refused('the certificate has a wrong signature');
  if (![region, rootRegion].every((name) => REGION_NAME.test(name)) || Math.max(issued, expires) > 2 ** 40)
    throw refused('the certificate is malformed');
  return { id: fingerprint(key), authority, rootRegion, region, key, issued, expires };
}

/** Extends a certificate to a node's own key. The result is what the node shows to peers and agents. */
export function endorse(certificate: Uint8Array, certificateKey: KeyObject, nodeKey: Uint8Array): Uint8Array {
  const statement = Endorsement.encode({ format: FORMAT, certificate, nodeKey });
  return signed('endorsement', statement.finish(), certificateKey);
}

interface Claim {
  /** The result of `endorse`. */
  certificate: Uint8Array;
  /** The key that the node has proved to hold. */
  publicKey: Uint8Array;
  authority: Uint8Array;
  /** A list of revocations, or nothing. Entries that the authority has not signed are ignored. */
  revocations?: Uint8Array;
  nowSeconds: number;
}

/** Fails with `certificate-refused` unless the node with this key belongs to the authority's federation now. */
export function verifyCertificate(claim: Claim): CertificateInfo {
  if (claim.certificate.length === 0) throw refused('the node has no certificate');
  const { fields, isSignedBy } = opened('endorsement', Endorsement, claim.certificate);
  const info = readCertificate(fields.certificate);
  if (!asBuffer(info.authority).equals(claim.authority))
    throw refused(`the certificate ${info.id} is from another federation's authority`);
  if (!isSignedBy(info.key) || !asBuffer(fields.nodeKey).equals(claim.publicKey))
    throw refused(`the certificate ${info.id} is not for this node's key`);
  const revocations = new Revocations(claim.authority);
  if (claim.revocations) revocations.merge(claim.revocations, claim.nowSeconds, info.id);
  checkStillValid(info, revocations, claim.nowSeconds);
  return info;
}

export function checkStillValid(info: CertificateInfo, revocations: Revocations, nowSeconds: number): void {
  if (revocations.has(info.id)) throw refused(`the certificate ${info.id} is revoked`);
  if (nowSeconds >= info.expires)
    throw refused(`the certificate ${info.id} expired at ${isoTime(info.expires)}`);
}

/** Makes a list that revokes one certificate. */
export function signRevocation(authorityKey: KeyObject, { id, expires }: CertificateInfo): Uint8Array {
  const statement = Revocation.encode({ format: FORMAT, certificateId: id, expires }).finish();
  return encodeList(rawPublicKey(authorityKey), [signed('revocation', statement, authorityKey)]);
}

/** The revocations of one authority that someone has seen. An entry leaves only long after its certificate expires. */
export class Revocations {
  private readonly byId = new Map<string, { entry: Uint8Array; expires: number }>();
  private encoded: Uint8Array | undefined;

  constructor(readonly authority: Uint8Array) {}

  /** Reads a list of the authority that it names. Returns undefined unless that one has signed every entry. */
  static parse(list: Uint8Array): Revocations | undefined {
    const { authority, entries } = decodeList(list) ?? {};
    if (!authority || !entries?.length) return undefined;
    const revocations = new Revocations(authority);
    return revocations.merge(list, 0).length === entries.length ? revocations : undefined;
  }

  get size(): number {
    return this.byId.size;
  }

  /** The list for others to merge. It is empty without entries, and stays the same object until they change. */
  get bytes(): Uint8Array {
    const entries = (): Uint8Array[] => [...this.byId.keys()].sort().map((id) => this.byId.get(id)!.entry);
    return (this.encoded ??= this.size === 0 ? new Uint8Array() : encodeList(this.authority, entries()));
  }

  has(id: string): boolean {
    return this.byId.has(id);
  }

  /** Adds the entries of `list` that the authority has signed, or the one for `onlyId`. Returns the new ids. */
  merge(list: Uint8Array, nowSeconds: number, onlyId?: string): string[] {
    const isObsolete = (expires: number): boolean => expires + REVOCATION_MARGIN_SECONDS < nowSeconds;
    const added: string[] = [];
    for (const entry of decodeList(list)?.entries ?? []) {
      try {
        const { fields, isSignedBy } = opened('revocation', Revocation, entry);
        const { certificateId: id, expires } = fields;
        if (this.has(id) || id !== (onlyId ?? id) || isObsolete(expires)) continue;
        // An honest list has no wrong signature, so one ends the work that a forged list can cause.
        if (!isSignedBy(this.authority)) break;
        this.byId.set(id, { entry: Uint8Array.from(entry), expires });
        added.push(id);
      } catch {
        // An entry of a newer format must not hide the others.
      }
    }
    if (added.length === 0) return added;
    for (const [id, { expires }] of this.byId) if (isObsolete(expires)) this.byId.delete(id);
    this.encoded = undefined;
    return added;
  }
}

function encodeList(authority: Uint8Array, entries: Uint8Array[]): Uint8Array {
  return RevocationList.encode({ format: FORMAT, authority, entries }).finish();
}

function decodeList(bytes: Uint8Array): RevocationList | undefined {
  try {
    const list = RevocationList.decode(bytes);
    return list.format === FORMAT ? list : undefined;
  } catch {
    return undefined;
  }
}

/** The kind is signed too, so that no statement can be passed off as one of another kind. */
function signedText(kind: Kind, statement: Uint8Array): Buffer {
  return Buffer.concat([Buffer.from(`git-dht ${kind}\n`), statement]);
}

function signed(kind: Kind, statement: Uint8Array, key: KeyObject): Uint8Array {
  return Signed.encode({ statement, signature: sign(null, signedText(kind, statement), key) }).finish();
}

function opened<T extends { format: number }>(
  kind: Kind,
  type: { decode(bytes: Uint8Array): T },
  bytes: Uint8Array,
): { fields: T; isSignedBy: (publicKey: Uint8Array) => boolean } {
  let envelope: Signed, fields: T;
  try {
    envelope = Signed.decode(bytes);
    fields = type.decode(envelope.statement);
  } catch {
    throw refused('the certificate is malformed');
  }
  if (fields.format > FORMAT) throw refused(`the certificate has the newer format ${fields.format}`);
  if (fields.format !== FORMAT) throw refused('the certificate is malformed');
  const isSignedBy = (publicKey: Uint8Array): boolean =>
    hasSigned(publicKey, signedText(kind, envelope.statement), envelope.signature);
  return { fields, isSignedBy };
}

function refused(message: string): DhtError {
  return new DhtError('certificate-refused', message);
}
