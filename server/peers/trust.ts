// What a running node trusts: its own certificate, and the revocations of its authority.
import { stat } from 'node:fs/promises';
import { asBuffer } from '../../shared/bytes.ts';
import { coalesce } from '../../shared/async/coalesce.ts';
import { DhtError } from '../../shared/errors.ts';
import {
  checkStillValid,
  endorse,
  isoTime,
  Revocations,
  verifyCertificate,
  type CertificateInfo,
} from '../../shared/identity/certificate.ts';
import { rawPublicKey } from '../../shared/identity/proof.ts';
import type { Watch } from '../backend/metadata-store.ts';
import { unixTime } from '../backend/records.ts';
import { readCertificateFile, type CertificateFile } from './certificate-file.ts';
import type { OverlayContext } from './overlay.ts';
import type { Warnings } from './warnings.ts';
import { revocationsKey, storeRevocations } from './stored-revocations.ts';

const CHECK_MS = 1000;
/** A node warns during the last third of its certificate's lifetime, but no sooner than this before the end. */
const MAX_WARNING_SECONDS = 30 * 86_400;
const RENEWAL_ADVICE = 'replace the file with a new one from "git-dht-node ca issue", which needs no restart';

/** From `start` to `close` it follows the certificate's file and the region's stored revocations. */
export class Trust {
  readonly revocations: Revocations;
  /** The certificate, extended to the node's own key. */
  endorsement: Uint8Array;
  /** It is called when the certificate has been renewed, or there are new revocations. */
  onChange = (): void => {};
  private readonly sync = coalesce(() => this.syncWithStore());
  private readonly check = coalesce(() => this.checkFile());
  private isStoreBehind = false;
  private fileVersion = '';
  private watch: Watch | undefined;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly path: string,
    private file: CertificateFile,
    private readonly context: OverlayContext,
    private readonly warnings: Warnings,
  ) {
    this.revocations = new Revocations(file.info.authority);
    this.revocations.merge(file.revocations, unixTime());
    this.endorsement = endorse(file.certificate, file.key, rawPublicKey(context.key));
  }

  get own(): CertificateInfo {
    return this.file.info;
  }

  async start(): Promise<void> {
    const { meta } = this.context;
    const key = revocationsKey(this.own.authority);
    this.watch = await meta.watch(key, () => void this.sync());
    // A node that cannot read the revocations must not start. One that cannot write them may, as on a full disk.
    const entry = await meta.get(key);
    if (entry) this.revocations.merge(entry.value, unixTime());
    await this.sync();
    this.logOwn();
    this.warnOfOwn();
    this.timer = setInterval(() => void this.check(), CHECK_MS);
  }

  async close(): Promise<void> {
    clearInterval(this.timer);
    await this.watch?.close();
  }

  /** Fails with `certificate-refused` unless the holder of `publicKey` belongs to the federation now. */
  verify(certificate: Uint8Array, publicKey: Uint8Array): CertificateInfo {
    const { authority } = this.own;
    const info = verifyCertificate({ certificate, publicKey, authority, nowSeconds: unixTime() });
    checkStillValid(info, this.revocations, unixTime());
    return info;
  }

  /** Says why a certificate that was verified is no longer valid. */
  problemOf(info: CertificateInfo): string | undefined {
    try {
      checkStillValid(info, this.revocations, unixTime());
      return undefined;
    } catch (error) {
      return DhtError.from(error).message;
    }
  }

  /** Takes in the revocations of a list from anywhere, and stores the new ones. */
  learn(list: Uint8Array): void {
    if (this.merge(list)) void this.sync();
  }

  private merge(list: Uint8Array): boolean {
    const revoked = this.revocations.merge(list, unixTime());
    if (revoked.length === 0) return false;
    this.context.log.info({ revoked }, 'the authority has revoked certificates');
    this.onChange();
    return true;
  }

  private async syncWithStore(): Promise<void> {
    try {
      const stored = await storeRevocations(this.context.meta, this.own.authority, this.revocations.bytes);
      this.isStoreBehind = false;
      this.merge(stored.bytes);
    } catch (error) {
      this.isStoreBehind = true;
      this.warnings.warn(`cannot store the revocations (${DhtError.from(error).message}); trying again`);
    }
  }

  private async checkFile(): Promise<void> {
    if (this.isStoreBehind) void this.sync();
    try {
      const { ino, size, ctimeMs } = await stat(this.path);
      const version = [ino, size, ctimeMs].join();
      if (version !== this.fileVersion) {
        const file = await readCertificateFile(this.path);
        this.fileVersion = version;
        if (file.info.id !== this.own.id) this.renew(file);
      }
    } catch (error) {
      if (!this.problemOf(this.own))
        this.warnings.warn(`the node keeps its present certificate: ${DhtError.from(error).message}`);
    }
    this.warnOfOwn();
  }

  private renew(file: CertificateFile): void {
    const { region, authority } = file.info;
    if (region !== this.own.region || !asBuffer(authority).equals(this.own.authority))
      return this.warnings.warn(`the node ignores ${this.path}, which is now of another region or authority`);
    this.learn(file.revocations);
    const problem = this.problemOf(file.info);
    if (problem) return this.warnings.warn(`the node ignores ${this.path}: ${problem}`);
    this.file = file;
    this.endorsement = endorse(file.certificate, file.key, rawPublicKey(this.context.key));
    this.logOwn();
    this.onChange();
  }

  private logOwn(): void {
    const { id, expires } = this.own;
    this.context.log.info(`the node uses the certificate ${id}, which expires ${isoTime(expires)}`);
  }

  private warnOfOwn(): void {
    const { id, issued, expires } = this.own;
    const problem = this.problemOf(this.own);
    if (problem) this.warnings.error(`no peer admits this node, as ${problem}; ${RENEWAL_ADVICE}`);
    else if (expires - unixTime() <= Math.min((expires - issued) / 3, MAX_WARNING_SECONDS))
      this.warnings.warn(`this node's certificate ${id} expires ${isoTime(expires)}; ${RENEWAL_ADVICE}`);
  }
}
