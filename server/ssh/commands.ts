// Runs one SSH command by calling the service for it.
import type { Duplex } from 'node:stream';
import { DhtError } from '../../shared/errors.ts';
import { encodePackets, messageLine } from '../../shared/protocol/pkt-line.ts';
import { CONNECT_COMMAND } from '../../shared/rpc/messages.ts';
import type { ReadThroughCache } from '../cache/cache.ts';
import { OverLimit, type Limits } from '../limits.ts';
import { repositoryName } from '../repository/name-index.ts';
import type { Caller } from '../service/access/caller.ts';
import type { Operation } from '../service/access/grants.ts';
import type { SshAccess } from '../service/access/ssh-access.ts';
import type { AuditLog } from '../service/audit-log.ts';
import type { Dispatcher } from '../service/dispatcher.ts';
import { GitStream, type GitService } from '../service/git-stream.ts';
import type { Forwarder } from '../service/regions/forwarder.ts';
import type { RequestContext, RequestInfo } from '../service/request-context.ts';
import type { Channel } from './channel.ts';
import { parseCommand, type SshCommand } from './command-line.ts';

/** git-lfs asks for a new token after this time, which is long before the token expires. */
const LFS_RENEWAL_SECONDS = 600;
const SILENCE_CHECKS = 4;

type Peer = Omit<RequestInfo, 'operation'>;

export interface CommandServices {
  dispatcher: Dispatcher;
  access: SshAccess;
  audit: AuditLog;
  cache: ReadThroughCache;
  limits: Limits;
  uploadPack: GitService;
  receivePack: GitService;
  uploadArchive: (request: RequestContext, stream: GitStream) => Promise<unknown>;
  /** Only a node of a federation has one. */
  forwarder?: Forwarder;
  /** Serves an agent's WebSocket on a stream, for a caller who has signed in already. */
  serveAgent: (stream: Duplex, peer: Peer) => void;
}

/** What the client's connection and its session tell about a command. */
export interface CommandContext {
  caller: Caller;
  address: string | undefined;
  /** The value of GIT_PROTOCOL. */
  gitProtocol: string | undefined;
  userAgent: string;
  /** The URL at which this client reaches the node over HTTP. */
  httpUrl: string;
  /** Throws if the connection may not start another command. */
  checkConnection: () => void;
}

/** One command, from its first byte to its exit status. */
export class CommandRun {
  /** Set for an agent's connection, which does not end by itself. */
  isAgent = false;
  private requests = 0;
  private waitsForInput = false;
  private hasWarned = false;
  private readonly stream: GitStream;

  constructor(
    private readonly services: CommandServices,
    private readonly context: CommandContext,
    private readonly channel: Channel,
  ) {
    const { gitProtocol, userAgent } = context;
    this.stream = new GitStream({
      input: this.input(),
      output: channel,
      stateless: false,
      gitProtocol,
      userAgent,
    });
  }

  /** It never fails, because each error is sent to the client. */
  async run(text: string): Promise<void> {
    const { services, context, channel, stream } = this;
    const { caller, address } = context;
    let command: SshCommand | undefined;
    try {
      command = parseCommand(text);
      context.checkConnection();
      const peer = { caller, address, httpUrl: context.httpUrl, name: this.nameIn(command) };
      if (command.program === CONNECT_COMMAND) {
        this.isAgent = true;
        return services.serveAgent(channel, peer);
      }
      await channel.exit((await this.serve(command, peer)) ? 0 : 1);
    } catch (error) {
      const failure = DhtError.from(error);
      // git-lfs always tries its own SSH protocol first, which is not worth recording.
      if (this.requests === 0 && !text.startsWith('git-lfs-transfer '))
        services.audit.recordRefusedCommand({ caller, address }, failure);
      // Git shows an ERR packet as the remote's error, and without its general advice about access rights.
      const readsPackets = /^git-(upload|receive)-/.test(command?.program ?? '') && !stream.hasWritten;
      if (readsPackets && channel.writable)
        channel.write(encodePackets([`ERR ${messageLine(failure.message)}`]));
      await channel.exit(1, readsPackets ? undefined : failure.message);
    }
  }

  private nameIn({ program, path }: SshCommand): string {
    // An agent that only lists repositories names none.
    if (program === CONNECT_COMMAND && path === '/') return '';
    if (!this.services.cache.covers(path)) return repositoryName(path);
    const problem = "the cache asks its host with each caller's own password, which SSH does not carry";
    throw new DhtError('protocol-not-allowed', problem, { advice: `use ${this.context.httpUrl}${path}` });
  }

  /** Returns whether the command has succeeded. */
  private serve({ program, direction }: SshCommand, peer: Peer): Promise<boolean> {
    const { uploadPack, receivePack, uploadArchive } = this.services;
    if (direction)
      return this.dispatch(peer, 'lfsAuthenticate', (request) => this.issueLfsToken(request, direction));
    if (program === 'git-upload-pack') return this.serveGit(peer, uploadPack, 'advertiseFetch', 'uploadPack');
    if (program === 'git-receive-pack')
      return this.serveGit(peer, receivePack, 'advertisePush', 'receivePack');
    return this.dispatch(peer, 'uploadArchive', (request) => uploadArchive(request, this.stream));
  }

  /**
   * Each request is dispatched by itself. In between the client holds nothing of the repository, so it may take as
   * long as it likes, as git does while its pre-push hook runs.
   */
  private async serveGit(
    peer: Peer,
    service: GitService,
    advertise: Operation,
    serve: Operation,
  ): Promise<boolean> {
    const { stream } = this;
    let succeeded = await this.dispatch(peer, advertise, (request) => service.advertise(request, stream));
    let mayFollow = true;
    while (succeeded && mayFollow && (await this.hasRequest())) {
      // A push that is forwarded does not come to the service, and nothing follows it.
      mayFollow = false;
      succeeded = await this.dispatch(
        peer,
        serve,
        async (request) => (mayFollow = await service.serve(request, stream)),
      );
    }
    return succeeded;
  }

  /** A client that wants nothing more sends a flush packet, or only closes its side. */
  private async hasRequest(): Promise<boolean> {
    const { input } = this.stream;
    return (await input.fill(4)) && input.buffered.toString('latin1', 0, 4) !== '0000';
  }

  private async issueLfsToken(request: RequestContext, direction: 'download' | 'upload'): Promise<void> {
    const { info, details } = request;
    details.lfsOperation = direction;
    if (direction === 'upload') info.caller.require('write', info.name);
    // Either read changes the request's name if the repository has been renamed.
    await (direction === 'upload' ? request.findForPush() : request.snapshot());
    const token = await this.services.access.issueLfsToken(info.caller, info.name, direction);
    const href = `${this.context.httpUrl}/${info.name}.git/info/lfs`;
    const answer = { href, header: token ? { Authorization: token } : {}, expires_in: LFS_RENEWAL_SECONDS };
    await this.stream.write([Buffer.from(`${JSON.stringify(answer)}\n`)]);
  }

  /** Returns false if the service has itself reported a failure to the client. */
  private dispatch(
    peer: Peer,
    operation: Operation,
    service: (request: RequestContext) => Promise<unknown>,
  ): Promise<boolean> {
    const run = async (request: RequestContext, work: typeof service): Promise<boolean> => {
      request.details.transport = 'ssh';
      const timer = this.failWhenSilent(request);
      try {
        await work(request);
        await this.channel.flush();
        return !request.failure;
      } finally {
        clearInterval(timer);
      }
    };
    const { dispatcher, forwarder } = this.services;
    const reportStale = (_: number, warning: string): void => {
      if (!this.hasWarned) this.channel.warn(warning);
      this.hasWarned = true;
    };
    return dispatcher.dispatch({ ...peer, operation, reportStale }, (request) => run(request, service), {
      isFollowUp: this.requests++ > 0,
      forward: (home, request) => run(request, ({ info }) => forwarder!.sendPush(info, home, this.stream)),
    });
  }

  /** Ends a request whose client neither sends nor reads while the node waits for it. */
  private failWhenSilent(request: RequestContext): NodeJS.Timeout {
    const { channel } = this;
    const { limits } = this.services;
    let [silent, moved] = [0, channel.bytesMoved];
    return setInterval(
      () => {
        const isWaiting = this.waitsForInput || channel.writableLength > 0;
        silent = isWaiting && channel.bytesMoved === moved ? silent + 1 : 0;
        moved = channel.bytesMoved;
        if (silent === SILENCE_CHECKS) channel.destroy(request.fail(new OverLimit(limits, 'silenceSeconds')));
      },
      (limits.silenceSeconds * 1000) / SILENCE_CHECKS,
    );
  }

  private async *input(): AsyncGenerator<Buffer> {
    try {
      this.waitsForInput = true;
      for await (const data of this.channel.iterator({ destroyOnReturn: false })) {
        this.waitsForInput = false;
        yield data as Buffer;
        this.waitsForInput = true;
      }
    } catch (cause) {
      throw cause instanceof DhtError ? cause : new DhtError('client-left', 'the client left', { cause });
    } finally {
      this.waitsForInput = false;
    }
  }
}
