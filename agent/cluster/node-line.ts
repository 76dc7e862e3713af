import http, { type IncomingMessage } from 'node:http';
import https from 'node:https';
import { ByteReader } from '../../shared/byte-reader.ts';
import { DhtError } from '../../shared/errors.ts';
import { checkProof, identityPath, newChallenge } from '../../shared/nodes/identity.ts';
import { refusal, statedReason, unreachable, USER_AGENT } from './discovery.ts';
import type { NodeRoute } from './route.ts';

const MAX_PROOF_BYTES = 4096;

/**
 * One TCP connection to a node's address, and never a second. So what is sent through `agent` after
 * `prove` reaches the server that gave the proof, even if another has taken over the port meanwhile.
 */
export class NodeLine {
  readonly agent: http.Agent;

  constructor(private readonly node: NodeRoute) {
    const agent = new this.client.Agent({ keepAlive: true, maxSockets: 1 });
    const connect = agent.createConnection.bind(agent);
    let used = false;
    agent.createConnection = (options, callback) => {
      if (used) return void callback?.(new Error('it closed the connection'), undefined as never);
      used = true;
      return connect(options, callback);
    };
    this.agent = agent;
  }

  private get client(): typeof http | typeof https {
    return this.node.origin.startsWith('https:') ? https : http;
  }

  /** Has the server sign a challenge, and gives the milliseconds that took. Any failure is UNAVAILABLE. */
  async prove(timeoutMs: number, signal?: AbortSignal): Promise<number> {
    const { node, agent } = this;
    const challenge = newChallenge();
    const start = performance.now();
    const options = { agent, signal, headers: { 'user-agent': USER_AGENT } };
    const request = this.client.get(node.origin + identityPath(challenge), options);
    let late: Error | undefined;
    const timer = setTimeout(() => request.destroy((late = new Error('it does not answer'))), timeoutMs);
    try {
      const response = await new Promise<IncomingMessage>((resolve, reject) =>
        request.on('response', resolve).on('error', reject),
      );
      const { statusCode } = response;
      if (statusCode === 503) throw refusal(node.origin, statusCode, await statedReason(response));
      const body = new ByteReader(response);
      await body.fill(MAX_PROOF_BYTES);
      const milliseconds = performance.now() - start;
      checkProof(body.buffered, challenge, node);
      return milliseconds;
    } catch (error) {
      request.destroy();
      throw error instanceof DhtError && error.code === 'UNAVAILABLE'
        ? error
        : unreachable(node.origin, late ?? error);
    } finally {
      clearTimeout(timer);
    }
  }

  /** A socket that has become a WebSocket stays open. */
  close(): void {
    this.agent.destroy();
  }
}

/** The quickest of `samples` proofs. The first one's time includes that to connect. */
export async function probe(
  node: NodeRoute,
  samples: number,
  timeoutMs: number,
  signal?: AbortSignal,
): Promise<number> {
  const line = new NodeLine(node);
  try {
    let quickest = Infinity;
    for (let taken = 0; taken < samples; taken++)
      quickest = Math.min(quickest, await line.prove(timeoutMs, signal));
    return quickest;
  } finally {
    line.close();
  }
}
