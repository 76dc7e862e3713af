import * as vscode from 'vscode';
import type { CallOptions } from '../../agent/client/index.ts';

/** The downloads and repacks that this window has started, by the key of their row. */
export class PackTasks implements vscode.Disposable {
  private readonly changes = new vscode.EventEmitter<void>();
  private readonly running = new Map<string, { aborter: AbortController; phase: string }>();

  readonly onDidChange = this.changes.event;

  /** Returns what the row's task is doing, or undefined if the row has no task. */
  phase(key: string): string | undefined {
    return this.running.get(key)?.phase;
  }

  /** Does nothing if the row already has a task. */
  async run(key: string, work: (options: CallOptions) => Promise<unknown>): Promise<void> {
    if (this.running.has(key)) return;
    const task = { aborter: new AbortController(), phase: 'Starting' };
    this.running.set(key, task);
    this.changes.fire();
    try {
      await work({
        signal: task.aborter.signal,
        onProgress: ({ phase }) => {
          if (phase === task.phase) return;
          task.phase = phase;
          this.changes.fire();
        },
      });
    } finally {
      this.running.delete(key);
      this.changes.fire();
    }
  }

  cancel(key: string): void {
    this.running.get(key)?.aborter.abort();
  }

  dispose(): void {
    this.changes.dispose();
  }
}
