import type { Command } from 'commander';
import { readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { DhtError } from '../../shared/errors.ts';
import { holdsStores, openDataFolder } from '../backend/data-folder.ts';
import { EncryptedChunkStore } from '../backend/encrypted-chunk-store.ts';
import type { EtcdAddress } from '../backend/etcd/connection.ts';
import { checkInstallation, INSTALLATION_KEY, type Stores } from '../backend/installation.ts';
import { Keyring, parseKeys } from '../backend/keyring.ts';
import type { S3Address } from '../backend/s3/chunk-store.ts';

export interface StoreFlags {
  data?: string;
  meta?: string;
  chunks?: string;
  s3Endpoint?: string;
  keys?: string;
}

export const invalidSetting = (message: string, path?: string): DhtError =>
  new DhtError('invalid-setting', message, { path });

const OPTIONS = [
  ['data <folder>', 'the embedded stores; beside --meta, only scratch space and a cache'],
  ['meta <url>', 'etcd://HOST:PORT,...[/PREFIX], or etcds:// for TLS'],
  ['chunks <url>', 's3://BUCKET[/PREFIX]'],
  ['s3-endpoint <url>', 'for an S3 store other than Amazon, such as Ceph'],
  ['keys <file>', 'encrypts the chunk store with the first key in the file'],
];

/** With `side`, it adds the flags of a second pair of stores, such as `--to-data`. */
export function addStoreOptions(command: Command, side?: 'to'): Command {
  for (const [flag, help] of OPTIONS)
    command.option(side ? `--${side}-${flag}` : `--${flag}`, side ? 'the same, for the destination' : help);
  return command;
}

/**
 * Is called if the stores hold no installation yet, before one is made. `place` describes them, and `data` is the folder
 * of embedded ones.
 */
type OnNew = (place: string, data?: string) => void;

export const refuseNew: OnNew = (place) => {
  throw new DhtError('source-empty', `${place} has no repositories or tokens; check its address`);
};

/** Refuses flags that cannot work together. `side` is what their names start with. */
export function checkStoreFlags({ data, meta, chunks, s3Endpoint }: StoreFlags, side = ''): void {
  const [dataFlag, metaFlag, chunksFlag] = ['data', 'meta', 'chunks'].map((name) => `--${side}${name}`);
  // If only one of the stores were shared, a manifest could name files that other nodes lack.
  const advice = `a cluster needs both ${metaFlag} and ${chunksFlag}, and the embedded stores need neither`;
  if (meta && !chunks) throw invalidSetting(`${metaFlag} is given without ${chunksFlag}; ${advice}`);
  if (chunks && !meta) throw invalidSetting(`${chunksFlag} is given without ${metaFlag}; ${advice}`);
  if (s3Endpoint !== undefined && !chunks)
    throw invalidSetting(`--${side}s3-endpoint is given without ${chunksFlag}; ${advice}`);
  if (!meta && (!data || meta !== undefined || chunks !== undefined))
    throw invalidSetting(`give a folder with ${dataFlag}, or both ${metaFlag} and ${chunksFlag}`);
}

/** Opens the stores that the flags name, checks that they belong together, and closes them after `work`. */
export async function withStores<T>(
  flags: StoreFlags,
  onNew: OnNew,
  work: (stores: Stores) => Promise<T>,
): Promise<T> {
  checkStoreFlags(flags);
  const keyring =
    flags.keys === undefined
      ? undefined
      : new Keyring(parseKeys(readTextSetting(flags.keys, 'the key file')));
  const folder = flags.meta ? undefined : resolve(flags.data!);
  if (folder && !holdsStores(folder)) onNew(`the folder ${folder}`, folder);
  const { meta, chunks } = await (folder ? openDataFolder(folder) : openClusterStores(flags));
  try {
    if (!folder && !(await meta.get(INSTALLATION_KEY))) onNew(flags.meta!);
    const stores = { meta, chunks: keyring ? new EncryptedChunkStore(chunks, keyring) : chunks, keyring };
    await checkInstallation(stores);
    return await work(stores);
  } finally {
    await Promise.all([meta.close(), chunks.close()]);
  }
}

async function openClusterStores({ meta = '', chunks = '', s3Endpoint }: StoreFlags): Promise<Stores> {
  const [etcd, s3] = [parseEtcd(meta), parseS3(chunks, s3Endpoint)];
  // These are loaded here, so that an embedded node loads neither gRPC nor the S3 client.
  const { EtcdMetadataStore } = await import('../backend/etcd/metadata-store.ts');
  const { S3ChunkStore } = await import('../backend/s3/chunk-store.ts');
  return { meta: new EtcdMetadataStore(etcd.address, etcd.prefix), chunks: new S3ChunkStore(s3) };
}

function parseEtcd(url: string): { address: EtcdAddress; prefix: string } {
  const [, secure, hosts = '', prefix = 'git-dht'] =
    /^etcd(s?):\/\/([^/]+)(?:\/([\w.-]+))?\/?$/.exec(url) ?? [];
  if (!hosts.split(',').every((host) => /^([\w.-]+|\[[\da-f:]+\]):\d{1,5}$/i.test(host))) {
    const credentials = 'credentials go in ETCD_USERNAME and ETCD_PASSWORD';
    throw invalidSetting(`--meta must look like etcd://HOST:2379,HOST:2379; ${credentials}`);
  }
  const { ETCD_USERNAME: username, ETCD_PASSWORD: password = '' } = process.env;
  const pem = (variable: string): Buffer | undefined =>
    process.env[variable] ? readSetting(process.env[variable], variable) : undefined;
  const address = {
    endpoints: hosts.split(',').map((host) => `http${secure}://${host}`),
    auth: username ? { username, password } : undefined,
    tls: secure
      ? { ca: pem('ETCD_CA_FILE'), cert: pem('ETCD_CERT_FILE'), key: pem('ETCD_KEY_FILE') }
      : undefined,
  };
  return { address, prefix: `/${prefix}/` };
}

function parseS3(url: string, endpoint: string | undefined): S3Address {
  const [, bucket, prefix] = /^s3:\/\/([a-z0-9.-]{3,63})(?:\/([\w.-]+))?\/?$/.exec(url) ?? [];
  if (!bucket) throw invalidSetting('--chunks must look like s3://BUCKET or s3://BUCKET/PREFIX');
  if (endpoint !== undefined && !(/^https?:\/\/[^@]+$/.test(endpoint) && URL.canParse(endpoint)))
    throw invalidSetting(
      '--s3-endpoint must look like https://HOST:PORT; credentials go in the AWS_* variables',
    );
  return { bucket, prefix: prefix ? `${prefix}/` : '', endpoint };
}

function readSetting(path: string, what: string): Buffer {
  try {
    return readFileSync(path);
  } catch (cause) {
    throw invalidSetting(`cannot read ${what} (${DhtError.from(cause).message}); check its path`, path);
  }
}

/** PowerShell's `>` writes UTF-16. */
export function readTextSetting(path: string, what: string): string {
  const bytes = readSetting(path, what);
  return bytes.toString(bytes[0] === 0xff && bytes[1] === 0xfe ? 'utf16le' : 'utf8');
}
