import { LRUCache } from 'lru-cache';
import type { Logger } from 'pino';
import { printable } from '../../shared/bytes.ts';

const REPEAT_MS = 3_600_000;
const MAX_PER_MINUTE = 100;

/** Logs each distinct message once an hour, and only so many in all, because peers retry and strangers can connect. */
export class Warnings {
  private readonly logged = new LRUCache<string, true>({ max: 1000, ttl: REPEAT_MS });
  private minute = { start: 0, count: 0 };

  constructor(private readonly log: Logger) {}

  warn(message: string, fields: object = {}): void {
    if (Date.now() - this.minute.start > 60_000) this.minute = { start: Date.now(), count: 0 };
    if (this.minute.count >= MAX_PER_MINUTE || !this.isNew(message)) return;
    this.minute.count++;
    this.log.warn(fields, printable(message));
  }

  /** Logs a problem of this node itself, which no flood of warnings can hide. */
  error(message: string): void {
    if (this.isNew(message)) this.log.error(printable(message));
  }

  private isNew(message: string): boolean {
    if (this.logged.has(message)) return false;
    this.logged.set(message, true);
    return true;
  }
}
