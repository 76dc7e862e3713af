import { once } from 'node:events';
import { createServer, type AddressInfo, type Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import ssh2, { type Algorithms, type Connection } from 'ssh2';
import { DhtError } from '../../shared/errors.ts';
import type { Stores } from '../backend/installation.ts';
import { ensureSshSecrets } from '../service/access/ssh-secrets.ts';
import { remoteEndpoint } from '../service/quotas.ts';
import { SshConnection, type ConnectionServices } from './connection.ts';
import { makeHostKey } from './key-files.ts';

/** A user may have to confirm the host key and type a passphrase in this time. */
const SIGN_IN_MS = 120_000;
const DRAIN_CHECK_MS = 50;
/** A client is dropped once it has not answered for about two minutes. */
const KEEPALIVE = { keepaliveInterval: 30_000, keepaliveCountMax: 4 };

/** The client chooses among these by its own order, so whatever is slow or weak must be left out. */
const ALGORITHMS: Algorithms = {
  // These would each stop the node's event loop for a tenth of a second or more, before anybody has signed in.
  kex: {
    remove: [
      'diffie-hellman-group-exchange-sha256',
      'diffie-hellman-group15-sha512',
      'diffie-hellman-group16-sha512',
      'diffie-hellman-group17-sha512',
      'diffie-hellman-group18-sha512',
    ],
    append: [],
    prepend: [],
  },
  // ssh2 computes ChaCha20-Poly1305 in WebAssembly, at a fraction of the speed of AES.
  cipher: ['aes128-gcm@openssh.com', 'aes256-gcm@openssh.com', 'aes128-ctr', 'aes256-ctr'],
  hmac: ['hmac-sha2-256-etm@openssh.com', 'hmac-sha2-512-etm@openssh.com', 'hmac-sha2-256', 'hmac-sha2-512'],
  serverHostKey: { remove: ['ssh-rsa'], append: [], prepend: [] },
  // Packs are compressed already.
  compress: ['none'],
};

/**
 * Serves git, Git LFS's sign-in and agents over SSH. A node that stops gracefully calls `drain`. `close` drops the
 * connections that are left.
 */
export class SshFrontEnd {
  private readonly listener = createServer({ noDelay: true }, (socket) => this.accept(socket));
  private readonly ssh: ssh2.Server;
  /** By the client's address and port, which is all that ssh2 tells of a connection's socket. */
  private readonly clients = new Map<
    string,
    { socket: Socket; deadline: NodeJS.Timeout; connection?: SshConnection }
  >();

  static async start(
    address: { host: string; port: number },
    stores: Pick<Stores, 'meta' | 'keyring'>,
    services: ConnectionServices,
  ): Promise<SshFrontEnd> {
    const frontEnd = new SshFrontEnd((await ensureSshSecrets(stores, makeHostKey)).hostKey, services);
    await once(frontEnd.listener.listen(address.port, address.host), 'listening').catch((cause: Error) => {
      const message = `cannot listen (${cause.message}); choose another port with --ssh-listen`;
      throw new DhtError('cannot-listen', message, { cause, ...address });
    });
    return frontEnd;
  }

  private constructor(
    hostKey: string,
    private readonly services: ConnectionServices,
  ) {
    const settings = { hostKeys: [hostKey], algorithms: ALGORITHMS, ident: 'git-dht', ...KEEPALIVE };
    this.ssh = new ssh2.Server(settings, (client, { ip, port, header }) =>
      this.greet(client, remoteEndpoint({ remoteAddress: ip, remotePort: port }), header.versions.software),
    );
  }

  get port(): number {
    return (this.listener.address() as AddressInfo).port;
  }

  /** Takes no new connections or commands, and resolves when git's commands have ended or `signal` aborts. */
  async drain(signal: AbortSignal): Promise<void> {
    this.listener.close();
    const connections = [...this.clients.values()].flatMap(({ connection }) => connection ?? []);
    for (const connection of connections) connection.drain();
    while (!signal.aborted && connections.some(({ isBusy }) => isBusy)) await sleep(DRAIN_CHECK_MS);
  }

  close(): void {
    this.listener.close();
    for (const { socket } of this.clients.values()) socket.destroy();
  }

  private accept(socket: Socket): void {
    const endpoint = remoteEndpoint(socket);
    // The client has left already, or reaches two addresses of the node from one port.
    if (!socket.remoteAddress || this.clients.has(endpoint)) return void socket.destroy();
    const deadline = setTimeout(() => socket.destroy(), SIGN_IN_MS);
    this.clients.set(endpoint, { socket, deadline });
    socket.once('close', () => {
      clearTimeout(deadline);
      this.clients.delete(endpoint);
    });
    this.services.quotas.addConnection(socket);
    this.ssh.injectSocket(socket);
  }

  private greet(client: Connection, endpoint: string, software: string): void {
    const known = this.clients.get(endpoint);
    if (!known) return void client.on('error', () => {}).end();
    known.connection = new SshConnection(this.services, client, known.socket, software, () =>
      clearTimeout(known.deadline),
    );
  }
}
