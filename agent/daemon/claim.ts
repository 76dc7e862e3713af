// The lock that lets only one agent serve a home.
//
// Removing a stale socket and binding a new one is a race: a second process can remove the winner's socket. So each
// starting agent listens on a socket of its own, and then creates the next numbered link to it, its claim, which
// only one process can do. It may try only when the highest claim refuses connections, which a live process never
// does, however slow it is. The highest claim is never removed.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import {
  existsSync,
  linkSync,
  mkdirSync,
  readlinkSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { createServer, type Socket } from 'node:net';
import { join } from 'node:path';
import { system } from '../../platform/system.ts';
import { hasCode } from '../../shared/errors.ts';
import { claimPath, claimsIn, dial, highestClaim } from '../client/dial.ts';
import { checkClient, dialPipe, latestPipe, newPipe, pipeFolder, readPipe } from '../client/named-pipe.ts';
import { checkSocketFolder, socketFolder, socketPath } from '../client/paths.ts';

interface Claim {
  /** Lets clients find this agent, and passes each new connection to `accept`. */
  publish(accept: (socket: Socket) => void): void;
  /** False if clients can no longer find this agent. */
  held(): boolean;
  release(): void;
}

/** What a claim is made of. */
interface Endpoint {
  folder: string;
  /** Where this agent listens. */
  path: string;
  /** Fails with EEXIST if the claim exists. */
  create(claim: string): void;
  dial(claim: string): Promise<Socket | undefined>;
  remove(claim: string): void;
  admits(socket: Socket): boolean | Promise<boolean>;
  publish(): void;
  isPublished(): boolean;
}

/** Returns undefined if another agent holds the home. */
export async function claimSocket(home: string, pipePrefix = system.pipePrefix): Promise<Claim | undefined> {
  const endpoint = pipePrefix ? namedPipe(home, pipePrefix) : unixSocket(home);
  let accept = (socket: Socket): void => void socket.destroy();
  const onConnection = async (socket: Socket): Promise<void> => {
    // Each error is followed by a close.
    socket.on('error', () => {});
    if (await endpoint.admits(socket)) accept(socket);
    else socket.destroy();
  };
  const server = createServer((socket) => void onConnection(socket));
  const release = (): void => void server.close();
  await once(server.listen(endpoint.path), 'listening');
  if (!(await takeNextClaim(endpoint))) {
    release();
    return undefined;
  }
  return {
    publish(serve) {
      accept = serve;
      endpoint.publish();
    },
    held: () => existsSync(home) && endpoint.isPublished(),
    release,
  };
}

/** A claim is a symbolic link to a socket in a private folder, and so is the path that clients know. */
function unixSocket(home: string): Endpoint {
  const folder = socketFolder(home);
  mkdirSync(folder, { recursive: true, mode: 0o700 });
  checkSocketFolder(home);
  const own = `${randomBytes(6).toString('hex')}.sock`;
  const path = join(folder, own);
  return {
    folder,
    path,
    create: (claim) => symlinkSync(own, claim),
    dial,
    remove(claim) {
      const socket = readlinkSync(claim);
      if (socket !== own) rmSync(join(folder, socket), { force: true });
      rmSync(claim, { force: true });
    },
    admits: () => true,
    publish() {
      symlinkSync(own, `${path}.link`);
      renameSync(`${path}.link`, socketPath(home));
    },
    isPublished: () => existsSync(socketPath(home)) && existsSync(path),
  };
}

/** A claim is a file with a pipe's name and secret. Clients read the highest. */
function namedPipe(home: string, prefix: string): Endpoint {
  const folder = pipeFolder(home);
  mkdirSync(folder, { recursive: true, mode: 0o700 });
  const pipe = newPipe(prefix);
  return {
    folder,
    path: pipe.path,
    create(claim) {
      // A link appears with its whole content, and fails if the name is taken.
      const temporary = join(folder, `${randomBytes(6).toString('hex')}.new`);
      writeFileSync(temporary, JSON.stringify(pipe), { mode: 0o600 });
      try {
        linkSync(temporary, claim);
      } finally {
        rmSync(temporary);
      }
    },
    dial: (claim) => dialPipe(readPipe(claim)),
    remove: (claim) => rmSync(claim, { force: true }),
    admits: (socket) => checkClient(socket, pipe),
    publish() {},
    isPublished: () => latestPipe(home)?.path === pipe.path,
  };
}

async function takeNextClaim(endpoint: Endpoint): Promise<boolean> {
  const path = (claim: number): string => claimPath(endpoint.folder, claim);
  for (;;) {
    const highest = highestClaim(endpoint.folder);
    const holder = await endpoint.dial(path(highest));
    holder?.destroy();
    if (holder) return false;
    try {
      endpoint.create(path(highest + 1));
    } catch (error) {
      if (hasCode(error, 'EEXIST')) continue;
      throw error;
    }
    const claims = claimsIn(endpoint.folder);
    // This process was so slow that others had already used its number and removed that claim.
    if (Math.max(...claims) > highest + 1) continue;
    for (const old of claims.filter((claim) => claim <= highest)) endpoint.remove(path(old));
    return true;
  }
}
