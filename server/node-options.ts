// What a node is started with. `git-dht-node serve` makes these from its flags.
import type { Logger } from 'pino';
import type { Stores } from './backend/installation.ts';
import type { CacheSettings } from './cache/upstreams.ts';
import type { HookHost } from './hooks/hook-hosts.ts';
import type { WebhookTiming } from './hooks/webhooks/sender.ts';
import type { Limits } from './limits.ts';
import type { Policy } from './maintenance/policy.ts';
import type { Protocol, UpstreamPattern } from './mirror/address.ts';
import type { PeerSettings } from './peers/overlay.ts';
import type { RegionSettings } from './regions/settings.ts';
import type { MemoryPlan } from './worker/memory.ts';

export interface NodeOptions extends Stores, MemoryPlan {
  host: string;
  port: number;
  /** Where the node listens for SSH, if it does. */
  ssh?: { host: string; port: number };
  /** The address at which clients reach the cluster over SSH, such as `ssh://git@HOST:PORT`. */
  sshUrl?: string;
  /** A folder of the node's own, for packs that are being checked or rebuilt. */
  scratch: string;
  /** The bundle of worker-main.ts. */
  workerFile: string;
  /** Where a node with a remote chunk store keeps copies of stored files, and how many bytes of them. */
  diskCache?: { folder: string; bytes: number };
  region: string;
  /** Set if the node is in a federation. Its `region` is then that of its certificate. */
  peers?: PeerSettings;
  regionSettings?: RegionSettings;
  /** Where agents can reach this node, and no other. Port 0 means the one that it listens on. */
  advertise?: URL;
  keyFolder: string;
  /** The URL of Ceph's Prometheus metrics. */
  cephMetrics?: string;
  /** Load other nodes' pushes before they are asked for. */
  warming: boolean;
  policy: Policy;
  limits: Limits;
  mirrorProtocols: readonly Protocol[];
  /** Patterns of the upstreams that may be mirrored. Without them, any may. */
  mirrorUpstreams?: readonly UpstreamPattern[];
  cache?: CacheSettings;
  /** Patterns of the origins, besides a host's own, from which LFS objects may be downloaded. */
  lfsHosts?: readonly string[];
  /** The private and loopback hosts that webhooks and push checks may call. */
  hookHosts?: readonly HookHost[];
  webhookTiming?: Partial<WebhookTiming>;
  /** The URL at which clients reach the node, if a proxy hides it. */
  publicUrl?: string;
  /** The certificate chain and its key, in PEM. */
  tls?: { cert: Buffer; key: Buffer };
  audit?: (line: string) => void;
  log: Logger;
}
