// The lock that lets only one agent serve a home.
//
// Removing a stale socket and binding a new one is a race: a second process can remove the winner's socket. So each
// starting agent listens on a socket of its own, and then creates the next numbered symlink to it, its claim, which
// only one process can do. It may try only when the highest claim refuses connections, which a live process never
// does, however slow it is. The highest claim is never removed.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, mkdirSync, readdirSync, readlinkSync, renameSync, rmSync, symlinkSync } from 'node:fs';
import { createServer, type Server, type Socket } from 'node:net';
import { join } from 'node:path';
import { hasCode } from '../../shared/errors.ts';
import { checkSocketFolder, socketFolder, socketPath } from '../client/paths.ts';
import { dial } from '../client/socket.ts';

interface Claim {
  /** Points the well-known socket path at this agent, and passes each new connection to `accept`. */
  publish(accept: (socket: Socket) => void): void;
  /** False if clients can no longer find this agent. */
  held(): boolean;
  release(): void;
}

/** Returns undefined if another agent holds the home. */
export async function claimSocket(home: string): Promise<Claim | undefined> {
  const refuse = (socket: Socket): void => void socket.destroy();
  const server = createServer().on('connection', refuse);
  const startAccepting = (accept: (socket: Socket) => void): Server =>
    server.off('connection', refuse).on('connection', accept);
  const release = (): void => void server.close();

  if (process.platform === 'win32') {
    // A named pipe has one owner, and goes when its owner does.
    try {
      await once(server.listen(socketPath(home)), 'listening');
    } catch (error) {
      if (hasCode(error, 'EADDRINUSE')) return undefined;
      throw error;
    }
    return { publish: startAccepting, held: () => true, release };
  }

  const folder = socketFolder(home);
  mkdirSync(folder, { recursive: true, mode: 0o700 });
  checkSocketFolder(home);
  const own = `${randomBytes(6).toString('hex')}.sock`;
  await once(server.listen(join(folder, own)), 'listening');
  if (!(await takeNextClaim(folder, own))) {
    release();
    return undefined;
  }
  return {
    publish(accept) {
      startAccepting(accept);
      const link = join(folder, `${own}.link`);
      symlinkSync(own, link);
      renameSync(link, socketPath(home));
    },
    held: () => existsSync(home) && existsSync(socketPath(home)) && existsSync(join(folder, own)),
    release,
  };
}

function claimsIn(folder: string): number[] {
  return readdirSync(folder).flatMap((name) => (/^claim\.\d+$/.test(name) ? [Number(name.slice(6))] : []));
}

async function takeNextClaim(folder: string, own: string): Promise<boolean> {
  const path = (claim: number): string => join(folder, `claim.${claim}`);
  for (;;) {
    const highest = Math.max(0, ...claimsIn(folder));
    const holder = await dial(path(highest));
    holder?.destroy();
    if (holder) return false;
    try {
      symlinkSync(own, path(highest + 1));
    } catch (error) {
      if (hasCode(error, 'EEXIST')) continue;
      throw error;
    }
    const claims = claimsIn(folder);
    // This process was so slow that others had already used its number and removed that claim.
    if (Math.max(...claims) > highest + 1) continue;
    for (const old of claims.filter((claim) => claim <= highest)) {
      const socket = readlinkSync(path(old));
      if (socket !== own) rmSync(join(folder, socket), { force: true });
      rmSync(path(old), { force: true });
    }
    return true;
  }
}
