import type { ChildProcess } from 'node:child_process';
import { fromByteString } from '../../shared/bytes.ts';
import type { Handover } from './frames.ts';
import { writeFully } from './relay.ts';

/** Runs Git's own HTTP helper in this one's place, and resolves with its exit status. */
export async function runHttpHelper(args: string[], handover?: Handover): Promise<number> {
  const { spawn } = await import('node:child_process');
  const child = spawn('git', args, {
    stdio: handover ? ['pipe', 'pipe', 'inherit'] : 'inherit',
    windowsHide: true,
  });
  if (handover) replay(child, handover);
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) process.on(signal, () => child.kill(signal));
  return new Promise((resolve, reject) => {
    child.on('error', reject).on('close', (status) => resolve(status ?? 128));
  });
}

/** Brings the helper to where git is in the conversation, then joins the two. */
function replay(child: ChildProcess, { options, pending }: Handover): void {
  const [input, output] = [child.stdin!, child.stdout!];
  // If it has ended, its status tells why.
  input.on('error', () => {});
  input.write(fromByteString(options.map((option) => `${option}\n`).join('') + pending));
  process.stdin.pipe(input);
  let repeatedAnswers = options.length;
  output.on('data', (data: Buffer) => {
    for (; repeatedAnswers > 0; repeatedAnswers--) {
      const end = data.indexOf('\n');
      if (end < 0) return;
      data = data.subarray(end + 1);
    }
    if (!writeFully(1, data)) output.destroy();
  });
}
