import type { ObjectId } from '../../shared/git/object-id.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import type { ExchangeOrigin, FilterReport } from '../client/explain-api.ts';
import type { GitConfig } from '../git/config.ts';
import type { Repository } from '../git/repository.ts';
import type { Connection } from '../remote/connection.ts';

/** The two sides of a fetch, push or clone. The repository need not be registered. */
export interface TransferContext {
  repository: Repository;
  config: GitConfig;
  connection: Connection;
  signal?: AbortSignal;
}

/** The statistics of one fetch or push over all its round trips, which `git dht explain` shows. */
export interface Exchange {
  kind: 'fetch' | 'push';
  origin: ExchangeOrigin;
  at: number;
  url: string;
  /** The tips that the receiving side was to get. */
  wants: ObjectId[];
  /** The commits that the last round named as common. */
  haves: ObjectId[];
  /** The haves, of any round, that the cluster lacked. */
  unknownHaves: ObjectId[];
  /** How many haves cost another round because they had wrongly seemed common. */
  falsePositives: number;
  /** The local tips that the cluster lacks, according to the filters. */
  localOnlyTips: ObjectId[];
  filter?: FilterReport;
  roundTrips: number;
  objects: number;
  bytesSent: number;
  bytesReceived: number;
  /** How many of a push's ref updates the node refused. */
  refused?: number;
  /** How the sender chose the objects. */
  explanation?: wire.Explanation.$Properties;
}

export function newExchange(
  url: string,
  kind: Exchange['kind'] = 'fetch',
  origin: ExchangeOrigin = 'clone',
): Exchange {
  const commits = { wants: [], haves: [], unknownHaves: [], localOnlyTips: [] };
  const totals = { falsePositives: 0, roundTrips: 0, objects: 0, bytesSent: 0, bytesReceived: 0 };
  return { kind, origin, at: Date.now(), url, ...commits, ...totals };
}
