import type { ObjectId } from '../../shared/git/object-id.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import type { ExchangeOrigin, FilterReport } from '../client/explain-api.ts';

/** What one transfer of objects took, over all its round trips. */
export interface Exchange {
  kind: 'fetch' | 'push';
  origin: ExchangeOrigin;
  at: number;
  url: string;
  /** What the receiver was to get. */
  wants: ObjectId[];
  /** The commits that the last round named as common. */
  haves: ObjectId[];
  /** Those, of any round, that the cluster lacked. */
  unknownHaves: ObjectId[];
  /** How many of them cost a round, because they had seemed common. */
  falsePositives: number;
  /** Local tips that the filters showed the cluster to lack. */
  localOnlyTips: ObjectId[];
  filter?: FilterReport;
  roundTrips: number;
  objects: number;
  bytesSent: number;
  bytesReceived: number;
  /** The updates of a push that the node refused. */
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
