// The peers that are admitted now.
import type { MessageStream, PeerId, Stream } from '@libp2p/interface';
import type { Logger } from 'pino';
import { DhtError } from '../../shared/errors.ts';
import { Hello } from '../../shared/generated/network.js';
import type { CertificateInfo } from '../../shared/identity/certificate.ts';
import { locatorOf } from '../../shared/identity/proof.ts';
import { ownState, type Admitted, type OwnState } from './admission.ts';
import { newestConnection, type Host } from './host.ts';
import { locatorOfPeer, peerIdOf } from './keys.ts';
import { answerRequests, request } from './messages.ts';
import type { Member } from './overlay.ts';
import type { Trust } from './trust.ts';

const UPDATE_PROTOCOL = '/git-dht/update/1';
const CHECK_MS = 1000;
/** Each side pings every few seconds, so a connection that brings nothing for this many checks is dead. */
const MAX_SILENT_CHECKS = 20;

export interface Session {
  member: Member;
  peerId: PeerId;
  key: Uint8Array;
  certificate: CertificateInfo;
  told: OwnState;
  isUpdating: boolean;
  /** Its TCP connections, each with the number of checks since it last brought anything. */
  transports: Map<MessageStream, number>;
}

/**
 * A session lasts from a peer's admission until its last connection closes. Between `start` and `close` this class drops
 * the peers whose certificates are no longer valid, and keeps the others told of renewals and revocations.
 */
export class Sessions {
  private readonly byLocator = new Map<string, Session>();
  private readonly listeners = new Set<() => void>();
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly host: Host,
    private readonly trust: Trust,
    private readonly log: Logger,
  ) {}

  async start(): Promise<void> {
    const { host, trust } = this;
    await answerRequests(host, UPDATE_PROTOCOL, Hello, Hello, (hello, peer) => this.receive(hello, peer));
    const notify = (): void => [...this.listeners].forEach((listener) => listener());
    host.addEventListener('peer:connect', notify);
    host.addEventListener('peer:disconnect', notify);
    trust.onChange = () => this.enforce();
    this.timer = setInterval(() => {
      this.dropSilent();
      this.enforce();
    }, CHECK_MS);
  }

  close(): void {
    clearInterval(this.timer);
    this.listeners.clear();
    for (const locator of this.byLocator.keys()) this.drop(locator, 'the node is stopping');
  }

  /** Returns a function that removes the listener. */
  onChange(listener: () => void): () => void {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }

  /** The session of a peer to which a stream can be opened now. */
  get(locator: string): Session | undefined {
    const session = this.byLocator.get(locator);
    return session && this.isUsable(session) ? session : undefined;
  }

  all(): Session[] {
    return [...this.byLocator.values()].filter((session) => this.isUsable(session));
  }

  add({ key, certificate, told, transport }: Admitted): void {
    if (transport.status !== 'open') throw new DhtError('unreachable', 'the peer has closed the connection');
    const member = { locator: locatorOf(key), region: certificate.region };
    const { locator } = member;
    if (this.byLocator.get(locator)?.member.region !== member.region)
      this.drop(locator, 'the peer has changed its region');
    const session = this.byLocator.get(locator) ?? {
      member,
      peerId: peerIdOf(key),
      key,
      certificate,
      told,
      isUpdating: false,
      transports: new Map(),
    };
    if (!this.byLocator.has(locator)) this.log.info({ peer: locator }, `admitted a peer of ${member.region}`);
    this.byLocator.set(locator, Object.assign(session, { certificate, told }));
    session.transports.set(transport, 0);
    const heard = (): void => void session.transports.set(transport, 0);
    transport.addEventListener('message', heard);
    transport.addEventListener('close', () => {
      transport.removeEventListener('message', heard);
      session.transports.delete(transport);
      if (session.transports.size === 0) this.byLocator.delete(locator);
    });
  }

  drop(locator: string, reason: string): void {
    for (const transport of this.byLocator.get(locator)?.transports.keys() ?? [])
      transport.abort(new DhtError('unreachable', reason));
  }

  /** Opens a stream on a peer's newest connection, since an older one may have died unnoticed. */
  async openStream({ peerId }: Session, protocol: string, signal: AbortSignal): Promise<Stream> {
    const connection = newestConnection(this.host, peerId);
    if (!connection) throw new DhtError('unreachable', 'the connection has closed');
    return connection.newStream(protocol, { signal });
  }

  private isUsable({ peerId }: Session): boolean {
    return newestConnection(this.host, peerId) !== undefined;
  }

  private dropSilent(): void {
    for (const { transports } of this.byLocator.values())
      for (const [transport, checks] of transports)
        if (checks < MAX_SILENT_CHECKS) transports.set(transport, checks + 1);
        else transport.abort(new DhtError('timed-out', 'the peer does not answer'));
  }

  private enforce(): void {
    for (const session of this.byLocator.values()) {
      const { locator, region } = session.member;
      const problem = this.trust.problemOf(session.certificate);
      if (problem) {
        this.log.warn({ peer: locator }, `dropped a peer of ${region}: ${problem}`);
        this.drop(locator, problem);
      } else void this.update(session);
    }
  }

  /** After a failure, the next check tries again. */
  private async update(session: Session): Promise<void> {
    const state = ownState(this.trust);
    const { told } = session;
    if (
      session.isUpdating ||
      (told.certificate === state.certificate && told.revocations === state.revocations)
    )
      return;
    session.isUpdating = true;
    try {
      await request((signal) => this.openStream(session, UPDATE_PROTOCOL, signal), Hello, state, Hello);
      session.told = state;
    } catch (error) {
      this.log.debug({ err: error, peer: session.member.locator }, 'cannot update a peer');
    } finally {
      session.isUpdating = false;
    }
  }

  private receive({ certificate, revocations }: Hello, peer: PeerId): Hello.$Properties {
    const session = this.byLocator.get(locatorOfPeer(peer));
    if (!session) throw new DhtError('unreachable', 'the connection has closed');
    try {
      const { locator, region } = session.member;
      const renewed = this.trust.verify(certificate, session.key);
      if (renewed.id !== session.certificate.id && renewed.region === region) {
        session.certificate = renewed;
        this.log.info({ peer: locator }, `a peer of ${region} now has the certificate ${renewed.id}`);
      }
    } catch {
      // The peer keeps the certificate with which it was admitted, for as long as that is valid.
    }
    this.trust.learn(revocations);
    return {};
  }
}
