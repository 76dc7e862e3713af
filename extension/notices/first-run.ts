import type * as vscode from 'vscode';
import type { RepositoryStatus } from '../../agent/client/api.ts';
import type { CacheOffer } from '../../agent/commands/caches.ts';
import { blameOldGit } from '../../agent/commands/git-version.ts';
import { undecidedLogin } from '../../agent/commands/trust-login.ts';
import { hasReason } from '../../shared/errors.ts';
import { isEditorClone } from '../commands/clone.ts';
import { allowLogins, ASKED_ABOUT_LOGINS, loginQuestion } from '../commands/login.ts';
import type { FeatureContext } from '../feature.ts';
import type { WorkspaceRepository } from '../model/repository.ts';
import { changeSetting, onSettingChange, setting } from '../model/settings.ts';
import { inform } from '../ui/dialogs.ts';
import { reportError } from '../ui/errors.ts';
import { joined } from '../ui/text.ts';
import { CacheOffers, disclosures, throughCache, USE_CACHE } from './cache.ts';

/**
 * Finds the repositories that have a remote but are not registered, and offers once to prefetch each. It also asks,
 * once for all repositories, whether the agent may use a login that may prompt: as a part of the offer if it can.
 * The same goes for a cache that the user has configured.
 */
export function registerFirstRun(feature: FeatureContext): vscode.Disposable[] {
  const { context, agent, workspace, gitSettings } = feature;
  const caches = new CacheOffers(feature);
  const probed = new WeakMap<WorkspaceRepository, string>();
  /** The repositories whose offer has included the question about logins, and is being carried out. */
  const consenting = new Set<WorkspaceRepository>();

  /** Records that the repository has been seen, and returns whether this was the first time. */
  function markSeen({ gitDir }: WorkspaceRepository): boolean {
    const key = `offered:${gitDir}`;
    if (context.globalState.get(key)) return false;
    void context.globalState.update(key, true);
    return true;
  }

  async function askAboutLogins(): Promise<void> {
    if (consenting.size > 0 || context.globalState.get(ASKED_ABOUT_LOGINS)) return;
    void context.globalState.update(ASKED_ABOUT_LOGINS, true);
    if ((await inform(`To prefetch, ${loginQuestion()}`, 'Allow', 'No')) === 'Allow')
      await allowLogins(feature);
  }

  /** Looks up the repository's remotes. Returns whether one is on a cluster, or undefined if there is no answer. */
  async function probe(repository: WorkspaceRepository): Promise<boolean | undefined> {
    const urls = JSON.stringify(repository.worktrees[0].state.remotes);
    if (probed.get(repository) === urls) return undefined;
    probed.set(repository, urls);
    try {
      const { remotes, plain = [] } = await agent.call('clusterRemotes', { path: repository.path });
      // If the remotes have changed meanwhile, a later call is probing them.
      if (probed.get(repository) !== urls) return undefined;
      repository.offered = [...remotes, ...plain];
      repository.failure = undefined;
      return remotes.length > 0;
    } catch (error) {
      if (agent.state === 'up') repository.failure = await blameOldGit(error);
      return undefined;
    } finally {
      workspace.changed(repository);
    }
  }

  async function offer(repository: WorkspaceRepository, onCluster: boolean): Promise<void> {
    const { gitDir, path, name } = repository;
    const register = async (): Promise<RepositoryStatus> =>
      (await agent.start()).call('register', { path, byEditor: true });
    if (setting('newRepositories') === 'prefetch' || isEditorClone(context, repository)) {
      await register();
      return;
    }
    const means = await undecidedLogin(gitDir);
    const offers = await caches.take(repository);
    const cached = offers.length > 0;
    const question =
      onCluster && !cached
        ? `${name} is on a Git DHT cluster. Download each push in the background?`
        : `Download new commits of ${name} in the background, ${cached ? throughCache(offers) : 'so that a fetch has nothing to wait for'}?`;
    const text = joined(
      ' ',
      question,
      disclosures(offers),
      'Your branches and files stay as they are.',
      means && `If needed, ${loginQuestion(cached ? undefined : means)}`,
    );
    const answer = await inform(
      text,
      ...(cached ? [USE_CACHE, 'Without Cache'] : ['Prefetch', 'Always']),
      'No',
    );
    if (!answer || answer === 'No') return;
    if (means) consenting.add(repository);
    try {
      if (answer === 'Always') await changeSetting('newRepositories', 'prefetch');
      if (answer === USE_CACHE) return await useCaches(repository, offers, means !== undefined, register);
      const { remotes } = await register();
      // The consent is recorded only if it is needed, since a key file works without it.
      if (means && remotes.some(({ untrusted }) => untrusted)) await allowLogins(feature, [gitDir]);
    } finally {
      consenting.delete(repository);
    }
  }

  /** If the cache fails, the repository is still registered, and so prefetched from its host. */
  async function useCaches(
    repository: WorkspaceRepository,
    offers: CacheOffer[],
    consented: boolean,
    register: () => Promise<unknown>,
  ): Promise<void> {
    try {
      await caches.accept(repository, offers);
    } catch (error) {
      await register();
      if (!consented || !hasReason(error, 'untrusted-login')) throw error;
      await allowLogins(feature, [repository.gitDir]);
      await caches.accept(repository, offers);
    }
  }

  async function consider(repository: WorkspaceRepository): Promise<void> {
    if (repository.status) {
      // A repository that the user unregisters later must not be offered again.
      markSeen(repository);
      repository.failure = undefined;
      if (!setting('enabled')) return;
      await Promise.all([repository.needsTrust && askAboutLogins(), caches.consider(repository)]);
      return;
    }
    if (!setting('enabled') || setting('newRepositories') === 'ignore') return;
    const onCluster = await probe(repository);
    const { offered, status, connecting } = repository;
    if (onCluster === undefined || !offered?.length || status || connecting) return;
    if (markSeen(repository)) await offer(repository, onCluster);
  }

  const considerAll = (): void => {
    for (const repository of workspace.repositories) consider(repository).catch(reportError);
  };
  return [
    workspace.onDidChange(considerAll),
    workspace.onDidChangeWorktree(() => {
      // The user may have removed the cause of a failure.
      for (const repository of workspace.repositories) if (repository.failure) probed.delete(repository);
      considerAll();
    }),
    gitSettings.onDidChange(considerAll),
    onSettingChange('newRepositories', considerAll),
  ];
}
