import { EventEmitter } from 'node:events';
import type { Logger } from 'pino';
import { coalesce } from '../../shared/async/coalesce.ts';
import { DhtError } from '../../shared/errors.ts';
import type { MetadataStore, Watch } from '../backend/metadata-store.ts';
import { decodeEntry, putRecord, stored, tryDecoding, unixTime } from '../backend/records.ts';

export const PROBLEMS = 'problems/';
/** wire.proto explains them. */
const KINDS = ['mirror', 'mirror-refs', 'scrub'] as const;
export type ProblemKind = (typeof KINDS)[number];
/** The kind "maintenance" has a record for each job, so that a job which works does not hide one which fails. */
const JOBS = ['merge', 'repack', 'indexing', 'expiry', 'sweep', 'scrub'] as const;
export type MaintenanceJob = (typeof JOBS)[number];
const MAX_MESSAGE_LENGTH = 2000;
const RETRY_MS = 5000;

export type Problem = Pick<stored.Problem, 'kind' | 'message' | 'since'>;

/** A repository that has been read, and so has its id. */
interface Subject {
  knownId: string | undefined;
  name: string;
}

interface Report {
  kind: string;
  message: string | undefined;
  since?: number;
}

const keyOf = (id: string | undefined, kind: string): string => `${PROBLEMS}${id}.${kind}`;
const jobKeyOf = (id: string | undefined, job: string): string => keyOf(id, `maintenance.${job}`);

export function problemKeys(id: string | undefined): string[] {
  return [...KINDS.map((kind) => keyOf(id, kind)), ...JOBS.map((job) => jobKeyOf(id, job))];
}

/**
 * What is wrong with repositories that are still served. The log, the metrics, health reports and agents all get it
 * from here, so they agree. Problems are few, so from `open` to `close` a node keeps all of them in memory, and watches
 * the metadata store for those that other nodes report.
 */
export class Problems {
  private records = new Map<string, stored.Problem>();
  /** Each event is named after the id of the repository whose problems have changed. */
  private readonly events = new EventEmitter().setMaxListeners(0);
  private readonly reload = coalesce(() => this.read());
  private storeWatch: Watch | undefined;

  static async open(meta: MetadataStore, log: Logger): Promise<Problems> {
    const problems = new Problems(meta, log);
    problems.storeWatch = await meta.watch(PROBLEMS, () => problems.reloadInBackground());
    await problems.reload().catch(() => problems.reloadInBackground());
    return problems;
  }

  private constructor(
    private readonly meta: MetadataStore,
    private readonly log: Logger,
  ) {}

  get all(): stored.Problem[] {
    return [...this.records.values()];
  }

  of({ knownId }: Subject): stored.Problem[] {
    return this.records.size === 0 ? [] : problemKeys(knownId).flatMap((key) => this.records.get(key) ?? []);
  }

  /** Calls `changed` when the repository's problems do, until the returned function is called. */
  watch({ knownId }: Subject, changed: () => void): () => void {
    this.events.on(String(knownId), changed);
    return () => this.events.off(String(knownId), changed);
  }

  /** Records and logs a problem, or without a `message` its end. It does nothing if that is known already. */
  report(subject: Subject, kind: ProblemKind, message: string | undefined, since?: number): Promise<void> {
    return this.record(keyOf(subject.knownId, kind), subject, { kind, message, since });
  }

  /** Like `report`, for the failure of a maintenance job. */
  reportJob(subject: Subject, job: MaintenanceJob, failure: string | undefined): Promise<void> {
    const message = failure === undefined ? undefined : `${job}: ${failure}`;
    return this.record(jobKeyOf(subject.knownId, job), subject, { kind: 'maintenance', message });
  }

  async close(): Promise<void> {
    const { storeWatch } = this;
    this.storeWatch = undefined;
    await storeWatch?.close();
  }

  private async record(key: string, { name }: Subject, { kind, message, since }: Report): Promise<void> {
    const known = this.records.get(key);
    const problem = message?.slice(0, MAX_MESSAGE_LENGTH);
    if (problem === known?.message && (!known || known.repository === name)) return;
    if (problem) {
      this.log.warn({ repository: name, kind, problem }, 'a repository has a problem');
      since ??= known?.since ?? unixTime();
      await putRecord(this.meta, key, stored.Problem, { kind, message: problem, since, repository: name });
    } else {
      this.log.info({ repository: name, kind }, "a repository's problem has ended");
      await this.meta.transact({ expect: [], delete: [key] });
    }
    await this.reload();
  }

  private reloadInBackground(): void {
    if (this.storeWatch)
      this.reload().catch(() => setTimeout(() => this.reloadInBackground(), RETRY_MS).unref());
  }

  private async read(): Promise<void> {
    const [before, now] = [this.records, new Map<string, stored.Problem>()];
    for await (const entry of this.meta.scan(PROBLEMS)) {
      const record = tryDecoding(() => decodeEntry(stored.Problem, entry));
      if (!(record instanceof DhtError)) now.set(entry.key, record);
    }
    this.records = now;
    const changed = [...before.keys(), ...now.keys()].filter(
      (key) => before.get(key)?.message !== now.get(key)?.message,
    );
    for (const id of new Set(changed.map((key) => key.slice(PROBLEMS.length, key.indexOf('.')))))
      this.events.emit(id);
  }
}
