// The repositories that the benchmark is given, and the fully repacked copies of them that git and Gitea serve.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, renameSync, rmSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import type { Sandbox } from '../support/sandbox.ts';

export interface Source {
  name: string;
  path: string;
  /** The user says that it is fully repacked already, so its pack is copied as it is. */
  repacked: boolean;
}

export interface Prepared {
  /** Holds the copy, and whatever else is kept of this repository between runs. */
  folder: string;
  repo: string;
  /** Says where the copy comes from, for the report. */
  origin: string;
}

/** Names each repository by the end of its path, or by all of it where two would have one name. */
export function corpusOf(from: string, paths: string[], repacked: string[]): Source[] {
  const all = [...paths, ...repacked].map((path) => resolve(from, path));
  const names = all.map((path) => basename(path.replace(/\/?\.git$/, '')));
  return all.map((path, at) => ({
    name: names.indexOf(names[at]) === names.lastIndexOf(names[at]) ? names[at] : path,
    path,
    repacked: at >= paths.length,
  }));
}

async function copyRepacked(box: Sandbox, { path, repacked }: Source, repo: string) {
  await box.git('.', 'clone', '-q', '--bare', repacked ? '--no-hardlinks' : '--no-local', '--', path, repo);
  const git = (...args: string[]) => box.git('.', '-C', repo, ...args);
  if (!repacked) await git('repack', '-adfbq');
  const files = readdirSync(join(repo, 'objects/pack'));
  assert(
    ['.pack', '.bitmap'].every((suffix) => files.filter((name) => name.endsWith(suffix)).length === 1),
    `${path} is not fully repacked: it needs one pack with a bitmap. Give it without --repacked.`,
  );
  await git('commit-graph', 'write', '--reachable');
}

/**
 * Makes the copy of the branches and tags of `source` below `keep`, unless it is there. A kept copy is used only for
 * the same refs and the same version of git. Nothing changes it, since the servers get hard links to its files.
 */
export async function prepare(box: Sandbox, source: Source, keep: string): Promise<Prepared> {
  const refs = await box.git(
    '.',
    'ls-remote',
    '--symref',
    source.path,
    'HEAD',
    'refs/heads/*',
    'refs/tags/*',
  );
  const identity = `${await box.git('.', 'version')}\n${source.repacked}\n${refs}`;
  const folder = join(keep, createHash('sha256').update(identity).digest('hex').slice(0, 16));
  const repo = join(folder, 'repacked.git');
  const packing = source.repacked ? 'has the pack of the given repository' : 'is fully repacked';
  if (existsSync(repo)) return { folder, repo, origin: `${packing}, and is reused from ${repo}` };

  const unfinished = `${repo}.${process.pid}`;
  mkdirSync(folder, { recursive: true });
  box.defer(() => rmSync(unfinished, { recursive: true, force: true }));
  await copyRepacked(box, source, unfinished);
  renameSync(unfinished, repo);
  return { folder, repo, origin: `${packing}, and is made in this run` };
}

/** Copies a repository into the sandbox, by hard links if it can. Git replaces files, so the links are safe. */
export async function linkFiles(box: Sandbox, repo: string, to: string) {
  mkdirSync(dirname(box.path(to)), { recursive: true });
  if ((await box.run('.', 'cp', ['-al', repo, to])).status !== 0) await copyFiles(box, repo, box.path(to));
}

/** Replaces the folder `to` with a copy of `from`. */
export async function copyFiles(box: Sandbox, from: string, to: string) {
  rmSync(to, { recursive: true, force: true });
  const { status, stderr } = await box.run('.', 'cp', ['-a', from, to]);
  assert.equal(status, 0, stderr);
}
