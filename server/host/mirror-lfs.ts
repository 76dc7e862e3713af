import { LRUCache } from 'lru-cache';
import { existsSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { endProcess } from '../../platform/processes.ts';
import { ByteReader, printable, type Pieces } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import type { Pointer } from '../lfs/records.ts';
import type { Address, HttpAddress, ProcessAddress } from '../mirror/address.ts';
import { startOverSsh } from '../mirror/process-transport.ts';
import type { HostTarget } from './client.ts';
import { HostCredentials } from './credentials.ts';
import { isRefusal, unusable } from './failures.ts';
import { notAllowed, type Action, type HostLfs, type LfsTarget } from './lfs.ts';

const SSH_TIMEOUT_MS = 30_000;
const MAX_SSH_OUTPUT_BYTES = 64 * 1024;
/** Hosts give out tokens that last several minutes. */
const SSH_ANSWERS = { max: 1000, ttl: 60_000 };

/** A mirror's upstream, for the holder of `credentials`. */
export function mirrorTarget(address: HttpAddress, credentials: HostCredentials): HostTarget {
  function mayFollow(url: string): boolean {
    try {
      address.checkRedirect(new URL(url));
      return true;
    } catch {
      return false;
    }
  }
  return { url: address.url, credentials, mayFollow };
}

/** Reads the LFS objects of mirrors' upstreams, with each mirror's own credentials and in its own protocol. */
export class MirrorLfs {
  private readonly overSsh = new LRUCache<string, Promise<LfsTarget>>(SSH_ANSWERS);

  constructor(private readonly hosts: HostLfs) {}

  /** Throws unless the upstream has the object. Resolves to the function that opens its content. */
  async locate(address: Address, pointer: Pointer): Promise<() => Promise<Pieces>> {
    if (address.protocol === 'file') return locateFile(address, pointer);
    // The mirror's credentials are not the caller's, who must not be asked for others.
    const fail = (error: unknown): never => {
      if (!isRefusal(error)) throw error;
      const message = `the mirror cannot read its upstream's LFS objects: ${DhtError.from(error).message}`;
      throw new DhtError('upstream-authentication-failed', message, { url: address.url });
    };
    const target =
      address.protocol === 'ssh'
        ? await this.sshTarget(address)
        : mirrorTarget(address, new HostCredentials(address.authorization));
    const object = await this.hosts.ask(target, 'download', pointer).catch(fail);
    const { href } = object.actions!.download!;
    if (!this.hosts.mayContact(target, href)) throw notAllowed(address, href);
    return () => this.hosts.download(target, object).catch(fail);
  }

  private sshTarget(address: Extract<ProcessAddress, { protocol: 'ssh' }>): Promise<LfsTarget> {
    const target = this.overSsh.get(address.url) ?? this.authenticate(address);
    if (!this.overSsh.has(address.url)) this.overSsh.set(address.url, target);
    target.catch(() => this.overSsh.delete(address.url));
    return target;
  }

  /** The host answers this command with the URL of its LFS server, and a token for that. */
  private async authenticate(address: Extract<ProcessAddress, { protocol: 'ssh' }>): Promise<LfsTarget> {
    const child = startOverSsh(address, 'git-lfs-authenticate', 'download');
    const timer = setTimeout(() => endProcess(child), SSH_TIMEOUT_MS);
    // A program that cannot be run has no output, which is reported below.
    child
      .on('error', () => {})
      .stdin.on('error', () => {})
      .end();
    const outputs = [child.stdout, child.stderr].map((stream) => new ByteReader(stream));
    await Promise.allSettled(outputs.map((output) => output.fill(MAX_SSH_OUTPUT_BYTES)));
    clearTimeout(timer);
    endProcess(child);
    const [stdout, stderr] = outputs.map(({ buffered }) => buffered.toString());
    const { href, header } = parseAction(stdout) ?? {};
    if (!href) throw unusable(address, `names no LFS server: ${printable(stderr.trim().slice(-300))}`);
    const authorization = Object.entries(header ?? {}).find(([name]) => /^authorization$/i.test(name))?.[1];
    const { origin, hostname } = new URL(href);
    const credentials = new HostCredentials(typeof authorization === 'string' ? authorization : '');
    const isOwnHost = hostname === address.host.replace(/^.*@/, '').toLowerCase();
    if (!isOwnHost && !this.hosts.isListed(origin)) throw notAllowed(address, href);
    const lfsUrl = href.replace(/\/$/, '');
    return { url: lfsUrl, lfsUrl, credentials, mayFollow: () => false };
  }
}

function parseAction(text: string): Action | undefined {
  try {
    const action = JSON.parse(text) as Action;
    return /^https?:$/.test(new URL(action.href).protocol) ? action : undefined;
  } catch {
    return undefined;
  }
}

function locateFile({ url, path }: ProcessAddress, { oid }: Pointer): () => Promise<Pieces> {
  const file = [path, join(path, '.git')]
    .map((gitDir) => join(gitDir, 'lfs/objects', oid.slice(0, 2), oid.slice(2, 4), oid))
    .find((each) => existsSync(each));
  if (!file)
    throw new DhtError('lfs-object-not-found', `${printable(url)} lacks the LFS object ${oid}`, { url, oid });
  return async () => (await open(file)).createReadStream();
}
