import { toHex, type ObjectId } from '../../shared/git/object-id.ts';
import { UNSEEN_TREES } from '../../shared/graph/frontier.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import type { ExchangeReport, PlanReport } from '../client/explain-api.ts';
import type { Exchange } from './exchange.ts';

const MAX_IDS = 256;

/** What is kept of an exchange. Its size is bounded. */
export interface ExchangeRecord {
  report: ExchangeReport;
  /** The first of each. The graph is read from the repository only when someone asks for it. */
  commits: Record<'wants' | 'haves' | 'frontier' | 'localOnlyTips', ObjectId[]>;
}

export function toRecord(exchange: Exchange): ExchangeRecord {
  const { kind, origin, at, url, roundTrips, objects, bytesSent, bytesReceived, explanation } = exchange;
  const unknown = new Set(exchange.unknownHaves);
  const haves = exchange.haves.filter((id) => !unknown.has(id));
  return {
    report: {
      ...{ kind, origin, at, url, roundTrips, objects, bytesSent, bytesReceived },
      milliseconds: Date.now() - at,
      wants: exchange.wants.length,
      haves: haves.length,
      falsePositives: exchange.falsePositives,
      refused: exchange.refused ?? 0,
      filter: exchange.filter,
      plan: explanation && toPlan(explanation),
    },
    commits: {
      wants: exchange.wants.slice(0, MAX_IDS),
      haves: haves.slice(0, MAX_IDS),
      frontier: (explanation?.frontier ?? []).slice(0, MAX_IDS).map(toHex),
      localOnlyTips: exchange.localOnlyTips.slice(0, MAX_IDS),
    },
  };
}

function toPlan(explanation: wire.Explanation.$Properties): PlanReport {
  const { strategy, reason, estimates, commitsVisited, treesVisited, frontier, cachedAnswer } = explanation;
  // A tree that was counted is tiny, so only the allowance puts this estimate so far above the sparse one.
  const padded = (name: string, cost: number): boolean =>
    name === 'frontier' && Boolean(frontier?.length) && cost - (estimates?.sparse ?? 0) > UNSEEN_TREES / 2;
  return {
    strategy: strategy ?? '',
    reason: reason ?? '',
    estimates: Object.entries(estimates ?? {})
      .map(([name, cost]) => ({ strategy: name, treeReads: cost, padded: padded(name, cost) }))
      .sort((a, b) => a.treeReads - b.treeReads),
    commitsVisited: commitsVisited ?? undefined,
    treesVisited: treesVisited ?? undefined,
    cachedAnswer: cachedAnswer ?? false,
  };
}
