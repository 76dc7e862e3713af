import { HttpClient, timedOut, type HttpResponse } from '../../platform/http/client.ts';
import { ByteReader } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { checkProof, identityPath, newChallenge } from '../../shared/identity/proof.ts';
import type { Network } from '../network/settings.ts';
import { readRefusal, unreachable } from './discovery.ts';
import type { Federation } from './federation.ts';
import type { NodeRoute } from './route.ts';

const MAX_PROOF_BYTES = 4096;

/**
 * One connection to a node's address. Its owner calls `prove`, after which whatever it sends through `agent`
 * reaches the server that gave the proof, and at last `close`.
 */
export class PinnedConnection extends HttpClient {
  constructor(
    private readonly node: NodeRoute,
    network: Network,
    /** If the cluster is in one, the node must also show a valid certificate. */
    private readonly federation: Federation | undefined,
  ) {
    super(network, new URL(node.origin), { pinned: true });
  }

  /** Has the server sign a challenge, and returns the milliseconds that took. Any failure is UNAVAILABLE. */
  async prove(timeoutMs: number, signal?: AbortSignal): Promise<number> {
    const { node } = this;
    const challenge = newChallenge();
    const start = performance.now();
    let response: HttpResponse | undefined;
    let failure: DhtError;
    const timer = setTimeout(() => response?.destroy(timedOut(timeoutMs)), timeoutMs);
    try {
      response = await this.request(identityPath(challenge), { timeoutMs, signal });
      if (response.statusCode !== 503) {
        const body = new ByteReader(response);
        await body.fill(MAX_PROOF_BYTES);
        const milliseconds = performance.now() - start;
        const proven = checkProof(body.buffered, challenge, node);
        this.federation?.verify(proven);
        node.proven = proven;
        return milliseconds;
      }
      failure = await readRefusal(node.origin, response);
    } catch (error) {
      failure = unreachable(node.origin, error);
    } finally {
      clearTimeout(timer);
    }
    this.close();
    // A proxy that refuses this node may let another through, so the agent must go on to the next.
    throw failure.code === 'UNAVAILABLE'
      ? failure
      : new DhtError('unreachable', failure.message, { cause: failure, url: node.origin });
  }
}

/** The time of the quickest of `samples` proofs. The first includes connecting. It closes the connection. */
export async function probe(
  connection: PinnedConnection,
  samples: number,
  timeoutMs: number,
  signal?: AbortSignal,
): Promise<number> {
  try {
    let quickest = Infinity;
    for (let taken = 0; taken < samples; taken++)
      quickest = Math.min(quickest, await connection.prove(timeoutMs, signal));
    return quickest;
  } finally {
    connection.close();
  }
}
