// The user's consent to logins that may prompt, which the editor asks for once and records for all repositories.
import { DhtError } from '../../shared/errors.ts';
import { clusterUrl, parseGitUrl } from '../../shared/protocol/git-url.ts';
import { TRUST_LOGIN } from '../client/api.ts';
import { skipsHelpers } from '../credentials/unattended.ts';
import { GitConfig } from '../git/config.ts';
import { readRemotes, sourceUrl } from '../git/remotes.ts';
import { Repository } from '../git/repository.ts';
import { NO_REPOSITORY, runGit } from '../git/run.ts';
import { recordSetting } from './editor-record.ts';

/** What a repository's remotes may need consent for. It is undefined if they need none, or the user has decided. */
export async function undecidedLogin(gitDir: string): Promise<'ssh-agent' | 'credential helper' | undefined> {
  const config = await GitConfig.read(new Repository(gitDir));
  if (config.flag(TRUST_LOGIN.toLowerCase()) !== undefined) return undefined;
  const urls = readRemotes(config).map(sourceUrl);
  if (urls.some((url) => parseGitUrl(url).transport === 'ssh')) return 'ssh-agent';
  return urls.some((url) => clusterUrl(url)) && skipsHelpers(config) ? 'credential helper' : undefined;
}

/** Sets TRUST_LOGIN in the user's configuration. If that is read-only, it is set in each of `gitDirs` instead. */
export async function trustLogin(gitDirs: string[]): Promise<void> {
  const setting = { key: TRUST_LOGIN, value: 'true' };
  const repositories = gitDirs.map((gitDir) => new Repository(gitDir));
  const flag = async (repository?: Repository): Promise<boolean | undefined> =>
    (await GitConfig.read(repository)).flag(TRUST_LOGIN.toLowerCase());
  try {
    if (!(await flag())) {
      await runGit([NO_REPOSITORY, 'config', '--global', '--replace-all', TRUST_LOGIN, 'true']);
      recordSetting(setting);
    }
  } catch (error) {
    if (repositories.length === 0) throw error;
  }
  for (const repository of repositories) {
    const trusted = await flag(repository);
    const { gitDir, path } = repository;
    if (trusted === false) {
      const problem = `the Git configuration of ${path} sets ${TRUST_LOGIN} to false`;
      throw new DhtError('invalid-setting', problem, { path, advice: 'remove that line, then try again' });
    }
    if (trusted) continue;
    await repository.git(['config', TRUST_LOGIN, 'true']);
    recordSetting({ gitDir, ...setting });
  }
}
