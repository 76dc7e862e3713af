import { spawn, type ChildProcess } from 'node:child_process';
import { join } from 'node:path';
import type { HashAlgorithm } from '../../../shared/git/object.ts';

/** Tells the process that the pack has grown, or, with the path of git's index, that it is complete. */
export interface TreeCheckMessage {
  index?: string;
}

/**
 * A child process that checks the trees of a pack while it is being written to `path`. Git receives a pack on one
 * core and would check trees only afterwards, so on a second core this costs no time. A process also returns all its
 * memory. Call `notifyGrown` after each write, then `finish`, and always `close`.
 */
export class TreeCheckProcess {
  private readonly child: ChildProcess;
  private readonly ended: Promise<string | undefined>;

  constructor(path: string, hash: HashAlgorithm, signal: AbortSignal) {
    // The garbage collector's threads would take their time from git.
    const args = ['--single-threaded-gc', join(__dirname, 'tree-proof.js'), path, String(hash.length)];
    const child = spawn(process.execPath, args, {
      windowsHide: true,
      env: { ...process.env, ELECTRON_RUN_AS_NODE: '1' },
      stdio: ['ignore', 'ignore', 'pipe', 'ipc'],
      signal,
    });
    let stderrText = '';
    child.stderr?.setEncoding('utf8').on('data', (text: string) => (stderrText += text));
    child.on('error', (error) => (stderrText ||= error.message));
    this.child = child;
    this.ended = new Promise((resolve) =>
      child.on('close', (status) =>
        resolve(status === 0 ? undefined : stderrText || `it ended with ${status ?? child.signalCode}`),
      ),
    );
  }

  notifyGrown(): void {
    this.send({});
  }

  /** Resolves with undefined if the pack is safe, or else with the reason why the check failed or could not decide. */
  finish(index: string): Promise<string | undefined> {
    this.send({ index });
    return this.ended;
  }

  async close(): Promise<void> {
    this.child.kill();
    await this.ended;
  }

  private send(message: TreeCheckMessage): void {
    // If it has ended, its status tells why.
    if (this.child.connected) this.child.send(message, () => {});
  }
}
