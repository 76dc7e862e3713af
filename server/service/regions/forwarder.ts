import { Duplex } from 'node:stream';
import { DhtError, hasReason } from '../../../shared/errors.ts';
import type { Carrier, ClientRequest, peer, PeerCall } from '../../regions/calls.ts';
import { homeUnreachable } from '../../regions/home-search.ts';
import type { Links } from '../../regions/links.ts';
import type { Hint } from '../../regions/records.ts';
import type { Authenticator } from '../access/authenticator.ts';
import { Caller, type Credential } from '../access/caller.ts';
import { NEEDED_SCOPES, type Operation } from '../access/grants.ts';
import type { Dispatcher } from '../dispatcher.ts';
import { GitStream, type GitService } from '../git-stream.ts';
import type { RequestInfo } from '../request-context.ts';

/** Only a push is forwarded in these parts. All else that SSH carries is served by any region. */
export type PushPart = 'advertisePush' | 'receivePack';

/** A request that another region has passed on. Without a `caller`, the home is to authenticate the client itself. */
export type ForwardedInfo = Omit<RequestInfo, 'operation' | 'caller'> & { caller?: Caller };

/** Is given the call, on which it serves the client. `carrier` is the client's own request, if it speaks the wire protocol. */
type Receiver = (
  info: ForwardedInfo,
  call: PeerCall,
  carrier: Carrier,
  forward: peer.Forward,
) => Promise<void>;

/** Passes requests on to a repository's home, and takes those of other regions. The front ends carry the bytes. */
export class Forwarder {
  private readonly receivers = new Map<string, Receiver>();

  constructor(
    private readonly links: Links,
    authenticator: Authenticator,
    private readonly publicUrl: string | undefined,
  ) {
    links.handle('forward', async (forward, call, carrier) => {
      const { name, address, httpUrl, publicUrl, hops, hint, protocol, authenticated, credentials } = forward;
      const receive = this.receivers.get(protocol);
      if (!receive)
        throw new DhtError(
          'unsupported-version',
          `a node of the region ${links.region} is too old for this request; upgrade it`,
        );
      // The other region may not have learnt of the first token yet.
      const anonymous =
        authenticated && credentials.length === 0 ? await authenticator.authenticate('') : undefined;
      const caller = credentials.reduceRight<Caller | undefined>(
        (parent, each) => new Caller(toCredential(each), parent),
        anonymous,
      );
      const forwarded = {
        region: call.region,
        hops,
        hint: hint ?? undefined,
        publicUrl: publicUrl || undefined,
      };
      await receive(
        { name, caller, address, httpUrl: httpUrl || undefined, forwarded },
        call,
        carrier,
        forward,
      );
    });
  }

  receive(protocol: 'http' | 'wire' | PushPart, receiver: Receiver): void {
    this.receivers.set(protocol, receiver);
  }

  /** Opens a call to the home, and has `relay` carry the request and its answer. */
  async send(
    { name, operation, caller, address, httpUrl, forwarded }: ForwardedInfo & { operation: Operation },
    home: Hint,
    fields: Pick<peer.Forward.$Properties, 'protocol' | 'gitProtocol' | 'userAgent'> & {
      signal: AbortSignal;
      client?: ClientRequest;
    },
    relay: (call: PeerCall) => Promise<void>,
  ): Promise<void> {
    const { signal, client, ...transport } = fields;
    const forward = {
      ...transport,
      name,
      hint: home,
      authenticated: caller !== undefined,
      credentials: caller?.credentials.map(({ audited, ...credential }) => ({
        ...credential,
        operations: [...(credential.operations ?? [])],
        grants: [...credential.grants],
        audited: JSON.stringify(audited ?? {}),
      })),
      address,
      httpUrl,
      publicUrl: forwarded ? forwarded.publicUrl : this.publicUrl,
      hops: (forwarded?.hops ?? 0) + 1,
    };
    const problemOf = (error: unknown): string => {
      const { data } = DhtError.from(error);
      // The home may itself report a region that it cannot reach, as in a move.
      if (!hasReason(error, 'region-unreachable') || data?.region !== home.region) throw error;
      return String(data.problem);
    };
    const call = await this.links.open(home.region, { forward }, signal, client).catch((error: unknown) => {
      throw homeUnreachable(name, home.region, problemOf(error));
    });
    try {
      await relay(call);
    } catch (error) {
      const problem = problemOf(call.signal.aborted && !signal.aborted ? call.signal.reason : error);
      if (NEEDED_SCOPES[operation] === 'read' || operation === 'advertisePush')
        throw homeUnreachable(name, home.region, problem);
      const message = `the home of ${name}, the region ${home.region}, has not answered (${problem})`;
      throw new DhtError('outcome-unknown', message, {
        region: home.region,
        advice: 'fetch to see whether the change applied',
      });
    } finally {
      call.frames.cancel();
    }
  }

  /** Forwards one part of a push on a stateful transport. */
  sendPush(info: RequestInfo, home: Hint, stream: GitStream): Promise<void> {
    const { gitProtocol, userAgent } = stream.transport;
    const fields = { protocol: info.operation, gitProtocol, userAgent, signal: stream.signal };
    return this.send(info, home, fields, async (call) => {
      const sendInput = async (): Promise<void> => {
        for await (const data of stream.input.rest()) await call.frames.write(data);
        call.frames.end();
      };
      // The client keeps its side open until it has the report, so only the home's answer is waited for.
      if (info.operation === 'receivePack') sendInput().catch(() => call.frames.cancel());
      for await (const data of call.data()) await stream.write([data]);
    });
  }

  /** Serves what `sendPush` sends. */
  receivePushes(dispatcher: Dispatcher, receivePack: GitService): void {
    for (const operation of ['advertisePush', 'receivePack'] as const)
      this.receive(operation, async ({ caller, ...rest }, call, _, { gitProtocol, userAgent }) => {
        const output = streamOf(call);
        const stream = new GitStream({
          input: output.iterator({ destroyOnReturn: false }),
          output,
          stateless: false,
          gitProtocol,
          userAgent,
        });
        const info = { ...rest, caller: caller!, operation };
        await dispatcher.dispatch<unknown>(
          info,
          (request) =>
            operation === 'receivePack'
              ? receivePack.serve(request, stream)
              : receivePack.advertise(request, stream),
          { forward: (home) => this.sendPush(info, home, stream) },
        );
        await new Promise((resolve) => output.end(resolve));
      });
  }
}

/** The data frames of a call, in both directions. It is destroyed when the call fails. */
export function streamOf(call: PeerCall): Duplex {
  const input = call.data();
  const stream = new Duplex({
    read() {
      input.next().then(
        (next) => this.push(next.done ? null : next.value),
        (error: Error) => this.destroy(error),
      );
    },
    writev(chunks: { chunk: Buffer }[], done) {
      call.frames.write(Buffer.concat(chunks.map(({ chunk }) => chunk))).then(() => done(), done);
    },
    final(done) {
      call.frames.end();
      done();
    },
  });
  // Whoever reads or writes is told of the error too.
  stream.on('error', () => {});
  call.signal.addEventListener('abort', () => stream.destroy(call.signal.reason as Error));
  return stream;
}

/** The forwarding region has checked the expiry, and ends the request when the credential is revoked. */
function toCredential({ kind, id, name, grants, operations, audited }: peer.Credential): Credential {
  const allowed = operations.length > 0 ? (operations as Operation[]) : undefined;
  return {
    kind,
    id,
    name,
    grants,
    expires: 0,
    operations: allowed,
    audited: JSON.parse(audited || '{}') as Credential['audited'],
  };
}
