import { MIB } from '../limits.ts';
import { DAY_MS } from '../maintenance/policy.ts';

/** What the operator chooses about a region's replicas. All nodes of a region should have the same. */
export interface RegionSettings {
  /** A replica that is not pinned is deleted after this time without a read. */
  idleMs: number;
  /** The budget for the replicas that are not pinned. */
  diskBytes: number;
  /** For how long after it last matched its home a replica may be served without it. */
  staleMs: number;
  /** Serve the region's own repositories although the root has not been heard of since the start. */
  servesIsolated: boolean;
  /** When the stores first join, their own tokens, keys and OIDC rules may be replaced by the root's. */
  replacesAccess: boolean;
  /** The region's earlier stores are lost, and these take their place. */
  replacesStores: boolean;
}

export const DEFAULT_REGION_SETTINGS: RegionSettings = {
  idleMs: 14 * DAY_MS,
  diskBytes: 102_400 * MIB,
  staleMs: 0,
  servesIsolated: false,
  replacesAccess: false,
  replacesStores: false,
};
