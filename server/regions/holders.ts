import pLimit from 'p-limit';
import { DhtError, hasCode, hasReason } from '../../shared/errors.ts';
import type { Pointer } from '../lfs/records.ts';
import { isIntact } from '../odb/stored-files.ts';
import type { PeerCall, PeerRequest } from './calls.ts';
import { homeUnreachable } from './home-search.ts';
import type { Links } from './links.ts';
import { holds, survey } from './survey.ts';

/** A region counts as nearer than the home only if its round trip is shorter by this share. */
const NEARER = 0.8;
const SURVEY_MS = 30_000;
const SURVEY_TIMEOUT_MS = 1000;

/** All copies in the background share this. It keeps about as many MiB on their way, which fills a long link. */
export const inBackground = pLimit(16);

/** Downloads one repository's stored files and LFS objects, each from the nearest region that has it. */
export class Holders {
  /** Regions to ask besides the home and those that are nearer. */
  others: string[] = [];
  private nearer: { home: string; at: number; regions: Promise<string[]> } | undefined;

  constructor(
    private readonly name: string,
    private readonly links: Links,
    private readonly onBytes: (bytes: number) => void,
  ) {}

  /** The file is verified against the hash in its name. */
  file(home: string, file: string): Promise<Buffer> {
    return this.fromNearest(home, { file: { name: this.name, file } }, async (call) => {
      const parts = [];
      for await (const data of call.data()) parts.push(data);
      const bytes = Buffer.concat(parts);
      this.onBytes(bytes.length);
      if (isIntact({ name: file, bytes })) return bytes;
      throw new DhtError(
        'damaged-stored-data',
        `the region ${call.region} has sent a damaged copy of ${file}`,
      );
    });
  }

  /** Resolves once a region has begun to send the object. Its reader verifies it. */
  lfsObject(home: string, pointer: Pointer): Promise<AsyncIterable<Buffer>> {
    const { onBytes } = this;
    return this.fromNearest(home, { lfsObject: { name: this.name, pointer } }, async (call) => {
      const data = call.data();
      let next = await data.next();
      return (async function* () {
        try {
          while (!next.done) {
            onBytes(next.value.length);
            yield next.value;
            next = await data.next();
          }
        } finally {
          call.frames.cancel();
        }
      })();
    });
  }

  /** Throws the home's error if no region can be used. */
  private async fromNearest<T>(
    home: string,
    request: PeerRequest,
    read: (call: PeerCall) => Promise<T>,
  ): Promise<T> {
    const { links, name } = this;
    let failure: unknown;
    const nearer = await this.nearerThan(home);
    for (const region of new Set([...this.others, ...nearer, home])) {
      try {
        return await read(await links.open(region, request));
      } catch (error) {
        failure = error;
      }
    }
    if (hasReason(failure, 'region-unreachable'))
      throw homeUnreachable(name, home, String(DhtError.from(failure).data?.problem));
    if (!hasCode(failure, 'CORRUPT')) throw failure;
    throw DhtError.from(failure).withMessage(`in the region ${home}, ${DhtError.from(failure).message}`);
  }

  private nearerThan(home: string): Promise<string[]> {
    const { links, nearer } = this;
    if (nearer?.home === home && performance.now() - nearer.at < SURVEY_MS) return nearer.regions;
    const latencies = new Map(Object.entries(links.latencies).sort((a, b) => a[1] - b[1]));
    const limit = NEARER * (latencies.get(home) ?? Infinity);
    const candidates = [...latencies].filter(([, ms]) => ms < limit).map(([region]) => region);
    const regions = survey(links, this.name, { regions: candidates, timeoutMs: SURVEY_TIMEOUT_MS }).then(
      (copies) => copies.filter(holds).map(({ region }) => region),
    );
    this.nearer = { home, at: performance.now(), regions };
    return regions;
  }
}
