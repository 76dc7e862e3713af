import { execGit } from '../../platform/spawn-git.ts';
import { DhtError } from '../../shared/errors.ts';

/** Parses the output of `git --version`. */
export function parseGitVersion(output: string): { version: string; supported: boolean } | undefined {
  const [version, major, minor] = /^git version (\d+)\.(\d+)\S*/.exec(output) ?? [];
  if (!version) return undefined;
  return { version, supported: Number(major) > 2 || (Number(major) === 2 && Number(minor) >= 39) };
}

/** Returns the cause of a failure of git. An old git fails with messages that do not name its version as the cause. */
export async function blameOldGit(error: unknown): Promise<unknown> {
  const result = await execGit(['--version']).catch(() => undefined);
  const found = result && parseGitVersion(result.stdout.toString());
  if (!found || found.supported) return error;
  const { version } = found;
  return new DhtError('git-too-old', `${version} is too old`, {
    version,
    advice: 'install Git 2.39 or later',
  });
}
