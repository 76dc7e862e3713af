import type { Command } from 'commander';
import { addCatalog } from './catalog.ts';
import { addHousekeeping } from './housekeeping.ts';
import { addMirror } from './mirror.ts';

export function addRepo(program: Command): void {
  const repo = program.command('repo').description('look after a repository in the cluster');
  addCatalog(repo);
  addMirror(repo);
  addHousekeeping(repo);
}
