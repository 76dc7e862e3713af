import { fork, type ChildProcess } from 'node:child_process';
import { join } from 'node:path';
import type { HashAlgorithm } from '../../../shared/git/object-id.ts';

/** Says that the pack has grown, or, with the path of git's index, that it is whole. */
export interface Notice {
  index?: string;
}

/**
 * Checks the trees of a pack while it is being written to `path`. Git uses one core to receive a pack and would
 * check trees only afterwards, so on a second core this costs no time. As a process it gives all its memory back.
 */
export class TreeProver {
  private readonly child: ChildProcess;
  private readonly ended: Promise<string | undefined>;

  constructor(path: string, hash: HashAlgorithm, signal: AbortSignal) {
    const child = fork(join(__dirname, 'tree-proof.js'), [path, String(hash.length)], {
      env: { ...process.env, ELECTRON_RUN_AS_NODE: '1' },
      // The collector's threads would take their time from git.
      execArgv: ['--single-threaded-gc'],
      stdio: ['ignore', 'ignore', 'pipe', 'ipc'],
      signal,
    });
    let complaint = '';
    child.stderr?.setEncoding('utf8').on('data', (text: string) => (complaint += text));
    child.on('error', (error) => (complaint ||= error.message));
    this.child = child;
    this.ended = new Promise((resolve) =>
      child.on('close', (status) =>
        resolve(status === 0 ? undefined : complaint || `it ended with ${status ?? child.signalCode}`),
      ),
    );
  }

  grown(): void {
    this.tell({});
  }

  /** Why the pack is not proved safe, or undefined if it is. */
  doubt(index: string): Promise<string | undefined> {
    this.tell({ index });
    return this.ended;
  }

  async close(): Promise<void> {
    this.child.kill();
    await this.ended;
  }

  private tell(notice: Notice): void {
    // If it has ended, its status tells why.
    if (this.child.connected) this.child.send(notice, () => {});
  }
}
