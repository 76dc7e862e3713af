// The part of the API that is about remotes which are not clusters.

/** The Git setting by which a user says that their credential helpers and SSH set-up never prompt. */
export const TRUST_LOGIN = 'dht.trustLogin';

/** A pack in a repository's own object folder. */
export interface LocalPack {
  /** Such as `pack-1a2b…`. */
  name: string;
  bytes: number;
  objects: number;
  created: number;
  /** True if the agent added it. */
  prefetched: boolean;
}

export interface PlainHealth {
  transport: string;
  /** How long git took to connect, authenticate and list the refs. Absent if it failed. */
  latencyMs?: number;
  /** The current interval between polls. Absent while the remote is not polled. */
  intervalMs?: number;
}

export interface PlainMethods {
  /** Reports that the user is working in a repository, so that its plain remotes are polled often; with `returned`, also now. */
  attend(params: { path: string; returned?: boolean }): null;
}
