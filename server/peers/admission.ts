// Exchanges certificates directly after the Noise handshake. A connection that fails here never gets a multiplexer,
// so its peer can reach no protocol at all.
import type {
  ConnectionEncrypter,
  MessageStream,
  MultiaddrConnection,
  SecureConnectionOptions,
  SecuredConnection,
} from '@libp2p/interface';
import '../../shared/protobuf-runtime.ts';
import { printable } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { Hello } from '../../shared/generated/network.js';
import type { CertificateInfo } from '../../shared/identity/certificate.ts';
import { usableAddresses } from './addresses.ts';
import { batchWrites } from './host.ts';
import { locatorOfPeer, publicKeyOf } from './keys.ts';
import { readMessage, writeMessage } from './messages.ts';
import type { Trust } from './trust.ts';
import type { Warnings } from './warnings.ts';

/** A stranger's first message holds only a certificate. */
const MAX_FIRST_BYTES = 4096;
const MAX_REFUSAL_LENGTH = 200;

/** What a handshake has established. */
export interface Admitted {
  key: Uint8Array;
  certificate: CertificateInfo;
  addresses: string[];
  /** The certificate and revocations that this node has sent. */
  told: OwnState;
  /** The TCP connection below the encryption. */
  transport: MessageStream;
}

export interface OwnState {
  certificate: Uint8Array;
  revocations: Uint8Array;
}

export function ownState(trust: Trust): OwnState {
  return { certificate: trust.endorsement, revocations: trust.revocations.bytes };
}

interface AdmissionContext {
  trust: Trust;
  warnings: Warnings;
  ownAddresses: () => string[];
  admitted: (result: Admitted) => void;
}

export class Admission implements ConnectionEncrypter {
  readonly protocol = '/git-dht/noise/1';

  constructor(
    private readonly noise: ConnectionEncrypter,
    private readonly context: AdmissionContext,
  ) {}

  async secureOutbound(
    transport: MessageStream,
    options?: SecureConnectionOptions,
  ): Promise<SecuredConnection> {
    batchWrites(transport);
    const secured = await this.noise.secureOutbound(transport, options);
    const handshake = new Handshake(transport, secured, this.context, options?.signal);
    const told = ownState(this.context.trust);
    await handshake.send({ certificate: told.certificate });
    const hello = await handshake.receive();
    const certificate = await handshake.verify(hello);
    await handshake.send({ revocations: told.revocations, addresses: this.context.ownAddresses() });
    return handshake.finish(certificate, hello, told);
  }

  async secureInbound(
    transport: MessageStream,
    options?: SecureConnectionOptions,
  ): Promise<SecuredConnection> {
    batchWrites(transport);
    const secured = await this.noise.secureInbound(transport, options);
    const handshake = new Handshake(transport, secured, this.context, options?.signal);
    const certificate = await handshake.verify(await handshake.receive(MAX_FIRST_BYTES));
    const told = ownState(this.context.trust);
    await handshake.send({ ...told, addresses: this.context.ownAddresses() });
    return handshake.finish(certificate, await handshake.receive(), told);
  }
}

/** The steps that both sides of one connection take. */
class Handshake {
  constructor(
    private readonly transport: MessageStream,
    private readonly secured: SecuredConnection,
    private readonly context: AdmissionContext,
    private readonly signal: AbortSignal | undefined,
  ) {}

  send(hello: Hello.$Properties): Promise<void> {
    return writeMessage(this.secured.connection, Hello, hello, this.signal);
  }

  async receive(maxBytes?: number): Promise<Hello> {
    const hello = await readMessage(this.secured.connection, Hello, this.signal, maxBytes);
    if (!hello.refusal) return hello;
    const reason = printable(hello.refusal.slice(0, MAX_REFUSAL_LENGTH));
    throw this.logged(`the peer at ${this.host} refuses this node: ${reason}`);
  }

  async verify({ certificate }: Hello): Promise<CertificateInfo> {
    try {
      return this.context.trust.verify(certificate, publicKeyOf(this.secured.remotePeer));
    } catch (error) {
      const { message } = DhtError.from(error);
      const failure = this.logged(`refused the peer at ${this.host}: ${message}`);
      // The peer hangs up when it has read the reason. A reset from this side could overtake it.
      await this.send({ refusal: message })
        .then(() => readMessage(this.secured.connection, Hello, this.signal, MAX_FIRST_BYTES))
        .catch(() => {});
      throw failure;
    }
  }

  finish(certificate: CertificateInfo, { revocations, addresses }: Hello, told: OwnState): SecuredConnection {
    const { trust, admitted } = this.context;
    trust.learn(revocations);
    const problem = trust.problemOf(certificate);
    if (problem) throw this.logged(`refused the peer at ${this.host}: ${problem}`);
    const key = publicKeyOf(this.secured.remotePeer);
    admitted({ key, certificate, addresses: usableAddresses(addresses), told, transport: this.transport });
    return this.secured;
  }

  private get host(): string {
    return (this.transport as MultiaddrConnection).remoteAddr.getComponents()[0].value ?? '';
  }

  private logged(message: string): DhtError {
    const { remotePeer } = this.secured;
    const peer = remotePeer.type === 'Ed25519' ? locatorOfPeer(remotePeer) : undefined;
    this.context.warnings.warn(message, { peer });
    return new DhtError('certificate-refused', message);
  }
}
