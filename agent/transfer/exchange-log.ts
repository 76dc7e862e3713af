import { mkdirSync, readdirSync, readFileSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { ExchangeEvent } from '../client/explain-api.ts';
import { pathKey } from '../client/paths.ts';
import type { Exchange } from './exchange.ts';
import { toRecord, type ExchangeRecord } from './exchange-record.ts';

const RECORD_VERSION = 1;
const MAX_REPOSITORIES = 200;

/** The last exchange of each repository, one file each. Losing a file is harmless, so no failure is reported. */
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
    const path = this.pathOf(gitDir);
    try {
      mkdirSync(this.folder, { recursive: true, mode: 0o700 });
      writeFileSync(`${path}.new`, JSON.stringify(toRecord(exchange)));
      renameSync(`${path}.new`, path);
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
