import type { IncomingMessage } from 'node:http';
import { ByteReader } from '../../shared/byte-reader.ts';
import { DhtError, hasCode } from '../../shared/errors.ts';
import { checkProof, identityPath, newChallenge } from '../../shared/identity/proof.ts';
import { Line } from '../network/dial.ts';
import { NetworkError } from '../network/network-error.ts';
import type { Network } from '../network/settings.ts';
import { refusal, statedReason, unreachable, USER_AGENT } from './discovery.ts';
import type { NodeRoute } from './route.ts';

const MAX_PROOF_BYTES = 4096;

/** A line to a node's address. What is sent through `agent` after `prove` reaches the server that gave the proof. */
export class PinnedConnection extends Line {
  constructor(
    private readonly node: NodeRoute,
    network: Network,
  ) {
    super(network, new URL(node.origin));
  }

  /** Has the server sign a challenge, and gives the milliseconds that took. Any failure is UNAVAILABLE. */
  async prove(timeoutMs: number, signal?: AbortSignal): Promise<number> {
    const { node } = this;
    const challenge = newChallenge();
    const start = performance.now();
    let response: IncomingMessage | undefined;
    let late: Error | undefined;
    const timer = setTimeout(() => response?.destroy((late = new Error('it does not answer'))), timeoutMs);
    try {
      const headers = { 'user-agent': USER_AGENT };
      response = await this.get(identityPath(challenge), { headers, timeoutMs, signal });
      const { statusCode } = response;
      if (statusCode === 503) throw refusal(node.origin, statusCode, await statedReason(response));
      const body = new ByteReader(response);
      await body.fill(MAX_PROOF_BYTES);
      const milliseconds = performance.now() - start;
      checkProof(body.buffered, challenge, node);
      return milliseconds;
    } catch (error) {
      this.close();
      if (hasCode(error, 'UNAVAILABLE') && !(error instanceof NetworkError)) throw error;
      throw new DhtError('unreachable', unreachable(node.origin, late ?? error).message);
    } finally {
      clearTimeout(timer);
    }
  }
}

/** The quickest of `samples` proofs. The first one's time includes that to connect. */
export async function probe(
  line: PinnedConnection,
  samples: number,
  timeoutMs: number,
  signal?: AbortSignal,
): Promise<number> {
  try {
    let quickest = Infinity;
    for (let taken = 0; taken < samples; taken++)
      quickest = Math.min(quickest, await line.prove(timeoutMs, signal));
    return quickest;
  } finally {
    line.close();
  }
}
