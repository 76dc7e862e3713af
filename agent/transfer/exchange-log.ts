import { mkdirSync, readdirSync, readFileSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { writeAtomicallySync } from '../../platform/atomic-file.ts';
import { toHex, type ObjectId } from '../../shared/git/object-id.ts';
import { UNSEEN_TREES } from '../../shared/graph/frontier.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import type { ExchangeEvent, ExchangeReport, PlanReport } from '../client/explain-api.ts';
import { pathKey } from '../client/paths.ts';
import type { Exchange } from './exchange.ts';

const RECORD_VERSION = 1;
const MAX_REPOSITORIES = 200;
const MAX_IDS = 256;

/** What is stored of an exchange. Its size is bounded. */
export interface ExchangeRecord {
  report: ExchangeReport;
  /** The first ids of each kind. Their graph is read from the repository only when a client asks for it. */
  commits: Record<'wants' | 'haves' | 'frontier' | 'localOnlyTips', ObjectId[]>;
}

/** Stores the last exchange of each repository in a file. Losing one is harmless, so no failure is reported. */
export class ExchangeLog {
  private readonly folder: string;

  constructor(
    home: string,
    private readonly emit: (event: ExchangeEvent) => void,
  ) {
    this.folder = join(home, 'exchanges');
  }

  /** An exchange that moved no object does not replace one that did. */
  record(gitDir: string, exchange: Exchange): void {
    const idle = exchange.objects === 0 && exchange.origin !== 'clone';
    if (idle && (exchange.roundTrips === 0 || this.last(gitDir)?.report.objects)) return;
    try {
      mkdirSync(this.folder, { recursive: true, mode: 0o700 });
      writeAtomicallySync(this.pathOf(gitDir), JSON.stringify(toRecord(exchange)));
      this.dropOldest();
    } catch {
      return;
    }
    this.emit({ type: 'exchange', gitDir, kind: exchange.kind });
  }

  last(gitDir: string): ExchangeRecord | undefined {
    try {
      const record = JSON.parse(readFileSync(this.pathOf(gitDir), 'utf8')) as ExchangeRecord;
      return record.report.kind && record.commits.wants ? record : undefined;
    } catch {
      return undefined;
    }
  }

  discard(gitDir: string): void {
    rmSync(this.pathOf(gitDir), { force: true });
  }

  private pathOf(gitDir: string): string {
    return join(this.folder, `${pathKey(gitDir)}.v${RECORD_VERSION}.json`);
  }

  private dropOldest(): void {
    const paths = readdirSync(this.folder).map((name) => join(this.folder, name));
    if (paths.length <= MAX_REPOSITORIES) return;
    const files = paths.map((path) => ({ path, at: statSync(path).mtimeMs })).sort((a, b) => b.at - a.at);
    for (const { path } of files.slice(MAX_REPOSITORIES)) rmSync(path, { force: true });
  }
}

function toRecord(exchange: Exchange): ExchangeRecord {
  const { wants, haves: offered, unknownHaves, localOnlyTips, explanation, ...totals } = exchange;
  const unknown = new Set(unknownHaves);
  const haves = offered.filter((id) => !unknown.has(id));
  return {
    report: {
      ...totals,
      milliseconds: Date.now() - exchange.at,
      wants: wants.length,
      haves: haves.length,
      refused: exchange.refused ?? 0,
      plan: explanation && toPlan(explanation),
    },
    commits: {
      wants: wants.slice(0, MAX_IDS),
      haves: haves.slice(0, MAX_IDS),
      frontier: (explanation?.frontier ?? []).slice(0, MAX_IDS).map(toHex),
      localOnlyTips: localOnlyTips.slice(0, MAX_IDS),
    },
  };
}

function toPlan(explanation: wire.Explanation.$Properties): PlanReport {
  const { strategy, reason, estimates, commitsVisited, treesVisited, frontier, cachedAnswer } = explanation;
  // A tree that was counted in full is tiny, so only the UNSEEN_TREES allowance explains so large a difference.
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
