import { readdirSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { toHex, type ObjectId } from '../../shared/git/object.ts';
import { UNSEEN_TREES } from '../../shared/graph/frontier.ts';
import type { Call } from '../../shared/rpc/call.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import type {
  ExchangeEvent,
  ExchangeOrigin,
  ExchangeReport,
  FilterReport,
  PlanReport,
} from '../client/explain-api.ts';
import { pathKey } from '../client/paths.ts';
import type { GitConfig } from '../git/config.ts';
import type { Repository } from '../git/repository.ts';
import type { Connection } from '../remote/connection.ts';
import { readJson, tryWriteJson } from '../state/json-file.ts';

const RECORD_VERSION = 1;
const MAX_REPOSITORIES = 200;
const MAX_IDS = 256;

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
  /** True if `git fetch` has done the exchange, which then has only `objects` and `bytesReceived`. */
  negotiatedByGit?: boolean;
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

export function countRoundTrip(exchange: Exchange, call: Call): void {
  exchange.roundTrips++;
  exchange.bytesSent += call.bytesSent;
  exchange.bytesReceived += call.bytesReceived;
}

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
    if (!tryWriteJson(this.pathOf(gitDir), toRecord(exchange))) return;
    try {
      this.dropOldest();
    } catch {
      // The next record tries again.
    }
    this.emit({ type: 'exchange', gitDir, kind: exchange.kind });
  }

  last(gitDir: string): ExchangeRecord | undefined {
    const { report, commits } = readJson<ExchangeRecord>(this.pathOf(gitDir)) ?? {};
    return report?.kind && commits?.wants ? { report, commits } : undefined;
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
