import '../../../shared/protobuf-runtime.ts';
import { Client, credentials, Metadata, status, type ClientDuplexStream } from '@grpc/grpc-js';
import { asBuffer } from '../../../shared/bytes.ts';
import { DhtError, hasReason } from '../../../shared/errors.ts';
import { etcdserverpb as pb } from '../../../shared/generated/etcd.js';
import type { Encoder } from '../records.ts';

/** Long enough for etcd to elect a leader. */
export const READ_DEADLINE_MS = 2500;
/** etcd says this of an expired token, and of every JSON web token after any change to a user or role. */
const OUTDATED_TOKEN = /invalid auth token|revision of auth store is old/;
const MAX_TOKEN_RENEWALS = 3;
/** After one of these, another member or a later attempt may succeed. */
const TRANSIENT_CODES: unknown[] = [
  status.CANCELLED,
  status.UNKNOWN,
  status.DEADLINE_EXCEEDED,
  status.RESOURCE_EXHAUSTED,
  status.ABORTED,
  status.INTERNAL,
  status.UNAVAILABLE,
];
const CHANNEL_OPTIONS = {
  'grpc.max_reconnect_backoff_ms': 1000,
  // If gRPC repeated a compare-and-swap whose answer was lost, the swap would seem to have failed.
  'grpc.enable_retries': 0,
  'grpc.max_receive_message_length': -1,
};

export interface EtcdAddress {
  /** Each is `http://HOST:PORT` or `https://HOST:PORT`. */
  endpoints: string[];
  /** In PEM format. Without `ca`, the usual authorities are trusted. */
  tls?: { ca?: Buffer; key?: Buffer; cert?: Buffer };
  auth?: { username: string; password: string };
}

export type Method<In, Out> = [path: string, encode: (request: In) => Buffer, decode: (bytes: Buffer) => Out];

function method<In, Out>(
  name: string,
  request: Encoder<In>,
  response: { decode(bytes: Buffer): Out },
): Method<In, Out> {
  const encode = (message: In): Buffer => asBuffer(request.encode(message).finish());
  return [`/etcdserverpb.${name}`, encode, (bytes) => response.decode(bytes)];
}

export const RANGE = method('KV/Range', pb.RangeRequest, pb.RangeResponse);
export const TXN = method('KV/Txn', pb.TxnRequest, pb.TxnResponse);
export const GRANT = method('Lease/LeaseGrant', pb.LeaseGrantRequest, pb.LeaseGrantResponse);
export const REVOKE = method('Lease/LeaseRevoke', pb.LeaseRevokeRequest, pb.LeaseRevokeResponse);
export const KEEP_ALIVE = method('Lease/LeaseKeepAlive', pb.LeaseKeepAliveRequest, pb.LeaseKeepAliveResponse);
export const STATUS = method('Maintenance/Status', pb.StatusRequest, pb.StatusResponse);
const WATCH = method('Watch/Watch', pb.WatchRequest, pb.WatchResponse);
const AUTHENTICATE = method('Auth/Authenticate', pb.AuthenticateRequest, pb.AuthenticateResponse);

/**
 * The gRPC channel to one etcd member, and the token for it. The first call connects and signs in. A call that
 * finds the member unavailable drops the channel, so the next one connects again. Nothing works after `close`.
 */
export class EtcdConnection {
  private readonly credentials;
  private client: Client | undefined;
  private token: Promise<string> | undefined;
  private closed = false;

  constructor(
    readonly endpoint: string,
    private readonly address: EtcdAddress,
  ) {
    const { tls } = address;
    this.credentials = endpoint.startsWith('https:')
      ? credentials.createSsl(tls?.ca, tls?.key, tls?.cert)
      : credentials.createInsecure();
  }

  /** etcd applies the request at most once. */
  async call<In, Out>(method: Method<In, Out>, request: NoInfer<In>, timeoutMs: number): Promise<Out> {
    const deadline = Date.now() + timeoutMs;
    for (let renewals = 0; ; renewals++) {
      const token = this.signIn();
      try {
        return await this.send(method, request, deadline, await token);
      } catch (error) {
        // etcd checks the token before it applies anything, so even a write can be sent again.
        const { cause } = DhtError.from(error);
        if (!OUTDATED_TOKEN.test(String(cause)) || renewals === MAX_TOKEN_RENEWALS) throw error;
        if (this.token === token) this.token = undefined;
      }
    }
  }

  async openWatch(): Promise<ClientDuplexStream<pb.WatchRequest.$Properties, pb.WatchResponse>> {
    const metadata = metadataWith(await this.signIn());
    return this.connect().makeBidiStreamRequest(...WATCH, metadata);
  }

  close(): void {
    this.closed = true;
    this.disconnect();
  }

  private disconnect(): void {
    this.client?.close();
    this.client = undefined;
  }

  private connect(): Client {
    if (this.closed) throw new DhtError('store-unavailable', 'the metadata store is closed');
    const target = this.endpoint.replace(/^https?:\/\//, '');
    // gRPC would also obey https_proxy and http_proxy, which are meant for mirrors' upstreams.
    const options = { ...CHANNEL_OPTIONS, 'grpc.enable_http_proxy': process.env.grpc_proxy ? 1 : 0 };
    return (this.client ??= new Client(target, this.credentials, options));
  }

  /** Concurrent calls share one sign-in. After a failure, the next call signs in again. */
  private signIn(): Promise<string> | undefined {
    if (!this.address.auth || this.token) return this.token;
    const { username: name, password } = this.address.auth;
    const answer = this.send(AUTHENTICATE, { name, password }, Date.now() + READ_DEADLINE_MS);
    answer.catch(() => (this.token = undefined));
    return (this.token = answer.then(({ token }) => token));
  }

  private async send<In, Out>(
    method: Method<In, Out>,
    request: In,
    deadline: number,
    token?: string,
  ): Promise<Out> {
    const client = this.connect();
    const options = [metadataWith(token), { deadline }] as const;
    try {
      return await new Promise((resolve, reject) => {
        if (method[0] === KEEP_ALIVE[0]) {
          // This method is a stream, which is used for one request and its answer.
          const stream = client.makeBidiStreamRequest(...method, ...options);
          stream.on('error', reject).once('data', resolve);
          stream.once('data', () => stream.end()).write(request);
        } else {
          client.makeUnaryRequest(...method, request, ...options, (error, response) =>
            error ? reject(error) : resolve(response!),
          );
        }
      });
    } catch (cause) {
      const error = translate(cause as Error, this.endpoint);
      // A TCP connection can stay open and deliver nothing, and gRPC would keep using it.
      if (hasReason(error, 'store-unavailable') && this.client === client) this.disconnect();
      throw error;
    }
  }
}

function metadataWith(token: string | undefined): Metadata {
  const metadata = new Metadata();
  if (token !== undefined) metadata.set('token', token);
  return metadata;
}

function translate(cause: Error & { code?: unknown }, endpoint: string): DhtError {
  const { code, message } = cause;
  const options = { cause, endpoint };
  if (message.includes('lease not found')) return new DhtError('lease-ended', 'the lease has ended', options);
  if (message.includes('database space exceeded')) {
    const advice = 'compact and defragment it, then disarm its alarm';
    return new DhtError('disk-full', `etcd is at its quota; ${advice}`, options);
  }
  if (TRANSIENT_CODES.includes(code) || /timed out|no leader/.test(message)) {
    const problem = `etcd is out of reach or has lost its quorum (${message})`;
    return new DhtError('store-unavailable', `${problem}; check its members`, options);
  }
  return new DhtError('store-refused', `etcd refused a request (${message}); ${adviceFor(message)}`, options);
}

function adviceFor(message: string): string {
  if (/authentication (failed|is not enabled)|user name is empty/.test(message))
    return 'check ETCD_USERNAME and ETCD_PASSWORD';
  if (message.includes('permission denied'))
    return "grant the node's etcd user readwrite on the prefix, which is /git-dht/ by default";
  return "check its settings and the node's credentials";
}
