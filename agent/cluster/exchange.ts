import type { ObjectId } from '../../shared/git/object-id.ts';
import type { wire } from '../../shared/wire/messages.ts';

/** What one transfer of objects took, over all its round trips. */
export interface Exchange {
  at: number;
  url: string;
  wants: ObjectId[];
  /** Those of the last round. */
  haves: ObjectId[];
  unknownHaves: ObjectId[];
  roundTrips: number;
  objects: number;
  bytesSent: number;
  bytesReceived: number;
  /** How the node chose the objects. */
  explanation?: wire.Explanation.$Properties;
}

export function newExchange(url: string): Exchange {
  const totals = { roundTrips: 0, objects: 0, bytesSent: 0, bytesReceived: 0 };
  return { at: Date.now(), url, wants: [], haves: [], unknownHaves: [], ...totals };
}
