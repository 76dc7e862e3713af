// Makes sure that one agent serves a home.
//
// Removing a stale socket and binding anew is a race: a second starter can remove the winner's. So each
// starter listens on a socket of its own, and then links the next numbered claim to it, which only one
// can do. It may try only when the highest claim refuses connections, which a live process never does,
// however slow. The highest claim is never removed.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, mkdirSync, readdirSync, readlinkSync, renameSync, rmSync, symlinkSync } from 'node:fs';
import { createServer, type Server, type Socket } from 'node:net';
import { join } from 'node:path';
import { hasCode } from '../../shared/errors.ts';
import { checkSocketFolder, socketFolder, socketPath } from '../client/paths.ts';
import { dial } from '../client/socket.ts';

export interface Claim {
  /** Lets clients in. */
  publish(accept: (socket: Socket) => void): void;
  /** False if clients can no longer find this agent. */
  held(): boolean;
  release(): void;
}

/** Undefined if another agent holds the home. */
export async function claimSocket(home: string): Promise<Claim | undefined> {
  const turnAway = (socket: Socket): void => void socket.destroy();
  const server = createServer().on('connection', turnAway);
  const admit = (accept: (socket: Socket) => void): Server =>
    server.off('connection', turnAway).on('connection', accept);
  const release = (): void => void server.close();

  if (process.platform === 'win32') {
    // A named pipe has one owner, and goes when its owner does.
    try {
      await once(server.listen(socketPath(home)), 'listening');
    } catch (error) {
      if (hasCode(error, 'EADDRINUSE')) return undefined;
      throw error;
    }
    return { publish: admit, held: () => true, release };
  }

  const folder = socketFolder(home);
  mkdirSync(folder, { recursive: true, mode: 0o700 });
  checkSocketFolder(home);
  const own = `${randomBytes(6).toString('hex')}.sock`;
  await once(server.listen(join(folder, own)), 'listening');
  if (!(await takeNextClaim(folder, own))) return void release();
  return {
    publish(accept) {
      admit(accept);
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
    // This starter was so slow that its number had been used and cleared away.
    if (Math.max(...claims) > highest + 1) continue;
    for (const old of claims.filter((claim) => claim <= highest)) {
      const socket = readlinkSync(path(old));
      if (socket !== own) rmSync(join(folder, socket), { force: true });
      rmSync(path(old), { force: true });
    }
    return true;
  }
}
