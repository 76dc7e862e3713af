import type { ObjectId } from '../../../shared/git/object-id.ts';
import type { FilterReport } from '../../client/explain-api.ts';
import type { Connection } from '../../remote/connection.ts';
import type { Beliefs, Survey } from './frontier.ts';

/** What a connection has heard of the cluster's commits. `unknown` are ones that the node has denied since. */
export function beliefsOf({ refs, filters }: Connection, unknown: ReadonlySet<ObjectId>): Beliefs {
  return {
    has: (id) => (refs?.refs.isTip(id) ?? false) && !unknown.has(id),
    mayHave: (id) => !unknown.has(id) && filters.mayHave(id),
  };
}

export function filterReport({ filters }: Connection, found: Survey): FilterReport {
  const { commitsChecked, falsePositivesCaught, lacking } = found;
  const held = { filters: filters.count, bytes: filters.bytes };
  return { ...held, commitsChecked, skipped: lacking.size, falsePositivesCaught };
}
