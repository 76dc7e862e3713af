import { existsSync } from 'node:fs';
import { devNull } from 'node:os';
import { unescape } from 'node:querystring';
import { LinkedController } from '../../shared/async/signals.ts';
import { fromByteString } from '../../shared/bytes.ts';
import { Repository } from '../git/repository.ts';
import { runGit } from '../git/run.ts';

const HELPER_TIMEOUT_MS = 30_000;

/**
 * The Authorization header that Git would send to `url` without asking the user: from the URL itself,
 * or from the credential helpers of the repository at `gitDir`.
 */
export async function findAuthorization(
  url: URL,
  gitDir: string | undefined,
  signal: AbortSignal,
): Promise<string | undefined> {
  if (url.password) return basic(Buffer.from(`${unescape(url.username)}:${unescape(url.password)}`));
  const controller = new LinkedController(signal);
  const timer = setTimeout(() => controller.abort(), HELPER_TIMEOUT_MS);
  try {
    if (gitDir && existsSync(gitDir)) await new Repository(gitDir).checkOwner();
    const args = [`--git-dir=${gitDir ?? devNull}`, 'credential', 'fill'];
    const answer = await runGit(args, { input: `url=${url.href}\n\n`, signal: controller.signal });
    const field = (name: string): string => new RegExp(`^${name}=(.*)`, 'm').exec(answer)?.[1] ?? '';
    return basic(fromByteString(`${field('username')}:${field('password')}`));
  } catch {
    // Git fails when no helper has an answer, because it may not prompt.
    return undefined;
  } finally {
    clearTimeout(timer);
    controller.unlink();
  }
}

function basic(pair: Buffer): string {
  return `Basic ${pair.toString('base64')}`;
}
