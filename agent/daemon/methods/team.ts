// The methods that compare the remotes' branches with the user's work.
import { join } from 'node:path';
import { LRUCache } from 'lru-cache';
import { encodeText, type ByteString } from '../../../shared/bytes.ts';
import type { ForecastParams, TeamMethods } from '../../client/team-api.ts';
import { stamp } from '../../git/config.ts';
import { needingTrees } from '../../git/treeless.ts';
import { Worktree } from '../../git/worktree.ts';
import type { Edits } from '../../inspect/forecast/forecaster.ts';
import { listIncoming } from '../../inspect/team/incoming.ts';
import { filterPushes } from '../../inspect/team/pushes.ts';
import { rangeDiff } from '../../inspect/team/range-diff.ts';
import { shortName } from '../../inspect/upstreams.ts';
import type { ObtainBlobs } from '../../prefetch/missing-blobs.ts';
import type { Registry } from '../registry.ts';
import type { TeamState } from '../teams.ts';
import { checkPage, repositoryWith } from './browse-parameters.ts';
import { absolutePath, invalidParameter, type Handlers } from './handler.ts';

function checkFile(name: string, file: unknown): ByteString {
  if (typeof file === 'string' && file.split('/').every((part) => !/^\.{0,2}$|\0/.test(part)))
    return encodeText(file);
  throw invalidParameter(name, 'a path from the top of the work tree, such as src/main.c');
}

function checkList<T>(name: string, list: T[] | undefined): T[] | undefined {
  if (list === undefined || Array.isArray(list)) return list;
  throw invalidParameter(name, 'a list');
}

function checkText(name: string, text: unknown): string {
  if (typeof text === 'string') return text;
  throw invalidParameter(name, 'a string');
}

function editsIn({ unsaved, saved }: ForecastParams): Edits {
  const contents = checkList('unsaved', unsaved)?.map(
    (each) =>
      [
        checkFile('unsaved.file', each?.file),
        Buffer.from(checkText('unsaved.base64', each.base64), 'base64'),
      ] as const,
  );
  return {
    unsaved: new Map(contents),
    saved: checkList('saved', saved)?.map((file) => checkFile('saved', file)),
  };
}

export function teamMethods(registry: Registry, home: string): Handlers<keyof TeamMethods> {
  /** An editor asks about the same work tree after each edit, and finding it takes four processes. */
  const worktrees = new LRUCache<string, { worktree: Worktree; stamp: string }>({ max: 100 });

  async function inWorktree(given: string): Promise<TeamState & { worktree: Worktree }> {
    const path = absolutePath(given);
    // In a linked worktree `.git` is a file that names the repository. Otherwise the configuration identifies it.
    const configuration = stamp(join(path, '.git/config'));
    const identity = configuration === 'absent' ? stamp(join(path, '.git')) : configuration;
    const known = worktrees.get(path);
    const worktree = known?.stamp === identity ? known.worktree : await Worktree.locate(path);
    if (worktree.root === path) worktrees.set(path, { worktree, stamp: identity });
    return { worktree, ...registry.teams.of(worktree.repository) };
  }

  async function registered(path: string): Promise<TeamState> {
    return registry.teams.of((await registry.find(absolutePath(path))).prefetcher.repository);
  }

  return {
    async incoming(params, { signal }) {
      checkPage(params);
      const { team, worktree, activity } = await inWorktree(params.path);
      return listIncoming(team, worktree, params, activity.pushes, signal);
    },

    async conflicts(params, { signal }) {
      const { team, forecaster, worktree } = await inWorktree(params.path);
      const obtain = registry.blobSource(worktree.repository);
      const obtainLater: ObtainBlobs = (groups) => {
        // The agent's log has the cause of a failure, and the next forecast tries again.
        obtain(groups, new AbortController().signal).then(
          (gained) => gained && team.changed(),
          () => {},
        );
        return Promise.resolve(false);
      };
      const source = params.immediate === true ? obtainLater : obtain;
      return needingTrees(team.repository, forecaster.forecast(worktree, editsIn(params), source, signal));
    },

    async scanWorktree({ path }, { signal }) {
      const { forecaster, worktree } = await inWorktree(path);
      await forecaster.scan(worktree, signal);
      return null;
    },

    async conflictVersions(params, { signal }) {
      const { forecaster, worktree } = await inWorktree(params.path);
      const conflict = {
        name: checkText('name', params.name),
        unmerged: checkText('unmerged', params.unmerged),
      };
      return forecaster.versions(worktree, editsIn(params), conflict, signal);
    },

    async fileActivity({ path, file }, { signal }) {
      const { forecaster, worktree } = await inWorktree(path);
      return needingTrees(
        worktree.repository,
        forecaster.fileActivity(worktree, checkFile('file', file), signal),
      );
    },

    async rangeDiff({ path, name, oldId, newId }, { signal }) {
      const repository = await repositoryWith(path, [oldId, newId], signal);
      const { team } = registry.teams.of(repository);
      const { defaults, config } = await team.listing(signal);
      const isDefault = defaults.some(({ tracking }) => shortName(tracking) === name);
      const trunks = isDefault ? [] : defaults.map(({ id }) => id);
      const source = { home, repository, config, obtain: registry.blobSource(repository) };
      return rangeDiff({ oldId, newId, trunks }, team.store, source, signal);
    },

    async activity(params, { signal }) {
      checkPage(params);
      const { skip = 0, limit, author, file } = params;
      const { team, activity } = await registered(params.path);
      const all = activity.pushes;
      const filter = { author: author && checkText('author', author), file: file && checkFile('file', file) };
      const pushes = await needingTrees(team.repository, filterPushes(all, filter, team.store, signal));
      return {
        pushes: pushes.slice(skip, skip + limit),
        total: pushes.length,
        unread: all.filter(({ unread }) => unread).length,
        authors: [...new Set(all.flatMap(({ authors }) => authors))].sort(),
      };
    },

    unreadBranches: async ({ path }) => ({ branches: (await registered(path)).activity.unreadBranches() }),

    async markRead({ path, pushes }) {
      (await registered(path)).activity.markRead(checkList('pushes', pushes));
      return null;
    },
  };
}
