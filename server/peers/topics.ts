// What can be looked up, and its key in the DHT.
import { CID } from 'multiformats/cid';
import { create as multihash } from 'multiformats/hashes/digest';
import { createHash } from 'node:crypto';
import type { Member } from './overlay.ts';

const SHA2_256 = 0x12;
const REPOSITORY = 'repository ';

const sha256 = (text: string): Buffer => createHash('sha256').update(text).digest();

export const nodeTopic = (locator: string): string => `node ${locator}`;
export const regionTopic = (region: string): string => `region ${region}`;
/** The DHT and the seeds see only the hash of a repository's name. */
export const repositoryTopic = (name: string): string => REPOSITORY + sha256(name).toString('hex');

/** The hash in a repository's topic, or undefined for another topic. */
export function repositoryHashOf(topic: string): string | undefined {
  return topic.startsWith(REPOSITORY) ? topic.slice(REPOSITORY.length) : undefined;
}

/** The topics that a node's certificate proves it to be an answer to. */
export function topicsOf({ locator, region }: Member): string[] {
  return [nodeTopic(locator), regionTopic(region)];
}

export function dhtKey(topic: string): CID {
  return CID.createV0(multihash(SHA2_256, sha256(`git-dht ${topic}`)));
}
