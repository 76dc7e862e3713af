import { generateKeyPairSync, randomUUID, type KeyObject } from 'node:crypto';
import { setMaxListeners } from 'node:events';
import { mkdirSync } from 'node:fs';
import pino from 'pino';
import { LmdbMetadataStore } from '../../../server/backend/lmdb/metadata-store.ts';
import type { MetadataStore } from '../../../server/backend/metadata-store.ts';
import { Network, type NetworkOptions } from '../../../server/peers/network.ts';
import { locatorOf, rawPublicKey } from '../../../shared/identity/proof.ts';
import type { TestAuthority } from '../../support/federation-certificates.ts';
import type { Sandbox } from '../../support/sandbox.ts';

export const NEVER = new AbortController().signal;
setMaxListeners(0, NEVER);

export interface PeerOptions extends Partial<NetworkOptions> {
  key?: KeyObject;
  meta?: MetadataStore;
  /** How long its certificate lasts. */
  seconds?: number;
}

export type Peer = Awaited<ReturnType<typeof startPeer>>;

export async function newStore(box: Sandbox) {
  const folder = box.path(randomUUID());
  mkdirSync(folder);
  const meta = await LmdbMetadataStore.open(folder);
  box.defer(() => meta.close());
  return meta;
}

/** An overlay in this process, on loopback, which echoes each stream. */
export async function startPeer(box: Sandbox, ca: TestAuthority, region: string, options: PeerOptions = {}) {
  const { key = generateKeyPairSync('ed25519').privateKey } = options;
  const meta = options.meta ?? (await newStore(box));
  const file = ca.write(box.path(`${randomUUID()}.pem`), region, options.seconds);
  const messages: string[] = [];
  const log = pino({}, { write: (line) => messages.push(JSON.parse(line).msg) });
  const defaults = { path: file.path, file, listen: { host: '127.0.0.1', port: 0 }, seeds: [], lan: false };
  const overlay = await Network.start({ ...defaults, ...options }, { key, meta, log, httpAddress: '' });
  box.defer(() => overlay.close());
  overlay.onStream(({ stream }) => stream.pipe(stream));
  const locator = locatorOf(rawPublicKey(key));
  const listen = { host: '127.0.0.1', port: Number(overlay.address.split('/')[4]) };
  return { overlay, locator, member: { locator, region }, key, meta, file, messages, listen };
}

export async function collect<T>(items: AsyncIterable<T>) {
  const all = [];
  for await (const item of items) all.push(item);
  return all;
}

export async function first<T>(items: AsyncIterable<T>) {
  for await (const item of items) return item;
  return undefined;
}

/** Sends a text through a peer that echoes it. */
export async function echo(from: Peer, locator: string, text = 'hello') {
  const { stream } = await from.overlay.open(locator, NEVER);
  return Buffer.concat(await collect(stream.end(text))).toString();
}
