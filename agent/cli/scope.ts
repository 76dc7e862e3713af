import { spawnSync } from 'node:child_process';
import type { Scope } from '../client/cluster-api.ts';
import { repositoryPath } from './session.ts';

/** What a command means by a URL, by a remote's name, or by neither: this repository, or outside one, all. */
export function scopeOf(target?: string): Scope {
  if (target?.includes(':')) return { url: target };
  if (target !== undefined) return { path: repositoryPath(), remote: target };
  const inRepository = spawnSync('git', ['rev-parse', '--git-dir'], { windowsHide: true }).status === 0;
  return inRepository ? { path: repositoryPath() } : {};
}
