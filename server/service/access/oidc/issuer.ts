import { createLocalJWKSet } from 'jose';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import { DhtError } from '../../../../shared/errors.ts';
import { downloadKeys } from './discovery.ts';
import type { PublicKeys } from './jwt.ts';

export interface KeyTimes {
  /** Older keys are downloaded again before they are used. */
  freshMs: number;
  /** While the downloads fail, keys are used up to this age. */
  staleMs: number;
  /** The shortest time between two downloads, which any stranger can cause with an unknown key id. */
  gapMs: number;
  timeoutMs: number;
}

/** Caches the public keys of one issuer. It downloads only when it is asked for them, and has one download at a time. */
export class Issuer {
  private keys: PublicKeys = new Map();
  /** These are times of the wall clock, which goes on while the machine sleeps. */
  private downloadedAt = -Infinity;
  private triedAt = -Infinity;
  private isFailing = false;
  private downloading: Promise<PublicKeys> | undefined;

  constructor(
    private readonly url: string,
    private readonly times: KeyTimes,
    private readonly log: Logger,
    private readonly stopping: AbortSignal,
  ) {}

  /** The keys that may be trusted now. It throws `issuer-unavailable` if there are none. */
  async current(): Promise<PublicKeys> {
    const { freshMs, staleMs } = this.times;
    if (since(this.downloadedAt) < freshMs) return this.keys;
    const download = this.download();
    if (since(this.downloadedAt) >= staleMs) return download;
    const orCached = download.catch(() => this.keys);
    // Once an outage is known, requests do not wait for each further attempt.
    return this.isFailing && since(this.triedAt) < freshMs ? this.keys : orCached;
  }

  /** Joins the download that is running or waiting, or else starts one as soon as the gap allows. */
  download(): Promise<PublicKeys> {
    return (this.downloading ??= this.downloadAfterGap().finally(() => (this.downloading = undefined)));
  }

  private async downloadAfterGap(): Promise<PublicKeys> {
    const { url, times, stopping } = this;
    const waitMs = times.gapMs - since(this.triedAt);
    try {
      if (waitMs > 0) await sleep(waitMs, undefined, { signal: stopping });
      const members = await downloadKeys(url, times.timeoutMs, stopping);
      this.keys = new Map(
        members.map((jwk) => [
          JSON.stringify([jwk.kid, jwk.n, jwk.e, jwk.x, jwk.y]),
          createLocalJWKSet({ keys: [jwk] }),
        ]),
      );
      this.downloadedAt = Date.now();
      this.isFailing = false;
      return this.keys;
    } catch (cause) {
      this.isFailing = true;
      // The cause may name the node's proxy or an internal address, and nobody has admitted the client.
      if (!stopping.aborted)
        this.log.warn({ issuer: url, cause: DhtError.from(cause).message }, "cannot get an issuer's keys");
      const advice = "try again; the node's log has the cause";
      throw new DhtError('issuer-unavailable', `this node cannot get the keys of ${url} to check the JWT`, {
        issuer: url,
        advice,
      });
    } finally {
      this.triedAt = Date.now();
    }
  }
}

/** If the clock has been set back, the age is unknown. */
function since(time: number): number {
  const elapsed = Date.now() - time;
  return elapsed < 0 ? Infinity : elapsed;
}
