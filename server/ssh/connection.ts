import { isIPv6, type Socket } from 'node:net';
import type { Connection, ServerChannel, Session } from 'ssh2';
import { DhtError, hasReason } from '../../shared/errors.ts';
import { MIB } from '../limits.ts';
import type { Caller } from '../service/access/caller.ts';
import type { Quotas } from '../service/quotas.ts';
import { authenticate } from './authentication.ts';
import { Channel } from './channel.ts';
import { CommandRun, type CommandServices } from './commands.ts';

/** ssh shares one connection among this many commands at most, and opens another connection for the next. */
const MAX_SESSIONS = 32;
/** Answers to requests need no window, so a client that never reads could pile them up. */
const MAX_UNSENT_BYTES = 16 * MIB;
/** How long a client has to close its side after it has been disconnected. */
const CLOSING_MS = 2000;

export interface ConnectionServices extends CommandServices {
  quotas: Quotas;
  /** The node's URL for HTTP. If its host is a wildcard address, the address that the client has reached stands in. */
  httpUrl: URL;
}

/**
 * One client, from its greeting until its socket closes. It can only run commands: ssh2 refuses terminals, forwarding
 * and subsystems as long as nothing listens for them.
 */
export class SshConnection {
  private caller: Caller | undefined;
  private sessions = 0;
  private readonly runs = new Map<Channel, CommandRun>();
  private isDraining = false;

  constructor(
    private readonly services: ConnectionServices,
    private readonly client: Connection,
    private readonly socket: Socket,
    /** The name and version that the client's greeting gives. */
    private readonly software: string,
    private readonly onSignedIn: () => void,
  ) {
    client.on('error', () => this.disconnect());
    client.on('session', (accept, reject) => {
      if (this.caller && this.sessions < MAX_SESSIONS && !this.isDraining) this.serve(accept(), this.caller);
      else reject();
    });
    client.once('close', () => this.runs.forEach((_, channel) => channel.destroy()));
    socket.on('data', () => socket.writableLength > MAX_UNSENT_BYTES && socket.destroy());
    const address = socket.remoteAddress;
    authenticate(client, services.access).then(
      (caller) => this.admit(caller),
      (error: unknown) => {
        // Health checks and ssh-keyscan offer no key, which is not worth recording.
        if (!hasReason(error, 'token-required'))
          services.audit.recordFailedAuthentication(address, DhtError.from(error));
      },
    );
  }

  /** Whether git is running a command. */
  get isBusy(): boolean {
    return [...this.runs.values()].some(({ isAgent }) => !isAgent);
  }

  /** Refuses new sessions, and disconnects once the open ones have ended. */
  drain(): void {
    this.isDraining = true;
    if (this.sessions === 0) this.disconnect();
  }

  private admit(caller: Caller): void {
    const { socket } = this;
    const cut = (): void => void socket.destroy();
    if (caller.signal.aborted || socket.destroyed) return cut();
    this.caller = caller;
    caller.signal.addEventListener('abort', cut);
    socket.once('close', () => caller.signal.removeEventListener('abort', cut));
    this.onSignedIn();
  }

  private serve(session: Session, caller: Caller): void {
    const { services, client, socket } = this;
    let gitProtocol: string | undefined;
    let channel: Channel | undefined;
    const open = (stream: ServerChannel | undefined): Channel | undefined =>
      stream && (channel = new Channel(stream, client, socket));
    this.sessions++;
    // A client need not ask for an answer, and then there is nothing to call.
    session.on('env', (accept?: () => void, reject?: () => void, { key, val } = { key: '', val: '' }) => {
      if (key === 'GIT_PROTOCOL') gitProtocol = val;
      (key === 'GIT_PROTOCOL' ? accept : reject)?.();
    });
    session.on('shell', (accept) => {
      const who = caller.token ? `You have signed in as ${caller.token.name}.` : 'This node needs no key.';
      void open(accept())?.exit(1, `${who} It serves only Git, and has no shell.`);
    });
    session.on('exec', (accept, _, { command }) => {
      const opened = open(accept());
      if (!opened) return;
      const checkConnection = (): void => services.quotas.checkConnection(socket);
      const context = {
        caller,
        address: socket.remoteAddress,
        gitProtocol,
        userAgent: this.software,
        httpUrl: this.httpUrl(),
        checkConnection,
      };
      const run = new CommandRun(services, context, opened);
      this.runs.set(opened, run);
      void run.run(command);
    });
    session.once('close', () => {
      this.sessions--;
      if (channel) this.runs.delete(channel.destroy());
      // ssh2 answers the client's close after this event, and the client must get that answer first.
      if (this.isDraining) setImmediate(() => this.drain());
    });
  }

  private httpUrl(): string {
    const url = new URL(this.services.httpUrl);
    const local = this.socket.localAddress?.replace(/^::ffff:(?=\d+\.)/, '');
    if (local && ['0.0.0.0', '[::]'].includes(url.hostname))
      url.hostname = isIPv6(local) ? `[${local}]` : local;
    return url.href.replace(/\/$/, '');
  }

  /** A client whose commands have ended closes the connection by itself, and would take a disconnect for a failure. */
  private disconnect(): void {
    setTimeout(() => this.socket.destroy(), CLOSING_MS).unref();
  }
}
