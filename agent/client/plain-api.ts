// The part of the API that is about remotes which are not clusters.

/** The Git setting by which a user says that their way of logging in never asks for anything. */
export const TRUST_LOGIN = 'dht.trustLogin';

/** A pack in a repository's own object folder. */
export interface LocalPack {
  /** Such as `pack-1a2b…`. */
  name: string;
  bytes: number;
  objects: number;
  created: number;
  /** The agent added it. */
  prefetched: boolean;
}

export interface PlainHealth {
  transport: string;
  /** How long git took to connect, log in and list the refs. Absent if it failed. */
  latencyMs?: number;
  /** The present time between polls. Absent while the remote is not polled. */
  intervalMs?: number;
}

export interface PlainMethods {
  /** Says that the user is at work in a repository, so that its plain remotes are polled often; if `returned`, also now. */
  attend(params: { path: string; returned?: boolean }): null;
}
