// Finds a federation's nodes on the local network. Anyone there can announce any address, so each must prove itself.
import { findLanNodes } from '../../platform/lan.ts';
import { toOrigin } from '../../shared/identity/address.ts';
import type { Network } from '../network/settings.ts';
import type { Federation } from './federation.ts';
import { PinnedConnection, probe } from './pinned-connection.ts';
import type { NodeRoute } from './route.ts';

const PROOF_TIMEOUT_MS = 1500;
const LATENCY_SAMPLES = 2;

/** Returns the nodes that have proved that they belong. `seed` is the origin of the remote's URL. It never fails. */
export async function findProvenLanNodes(
  seed: string,
  federation: Federation,
  network: Network,
  signal: AbortSignal,
): Promise<NodeRoute[]> {
  const secure = seed.startsWith('https:');
  // Whoever answers at a node's address can relay its proof, and only a checked TLS certificate prevents that.
  if (secure && !network.verify) return [];
  const proofs = (await findLanNodes(federation.authority, signal)).map(async ({ locator, address }) => {
    const url = toOrigin(address);
    if ((secure && url.protocol !== 'https:') || network.proxyFor(url)) return [];
    const { origin, host: name } = url;
    const node: NodeRoute = { locator, address, origin, name, region: '', askedAt: 0, measuredAt: 0 };
    const connection = new PinnedConnection(node, network, federation);
    node.latencyMs = await probe(connection, LATENCY_SAMPLES, PROOF_TIMEOUT_MS, signal);
    const { region } = federation.verify(node.proven!);
    return { ...node, region, measuredAt: Date.now(), lan: true };
  });
  const results = await Promise.allSettled(proofs);
  return results.flatMap((result) => (result.status === 'fulfilled' ? result.value : []));
}
