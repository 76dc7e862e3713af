import { existsSync, mkdirSync, symlinkSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import type { Sandbox } from '../support/sandbox.ts';

/** `.ci/run` installs programs from conda-forge into folders below this one. The others are Debian's packages. */
const TOOLS = process.env.TEST_TOOLS ?? join(import.meta.dirname, '../../.cache/tools');

/** The path of a program in one of the conda-forge environments. */
export function condaProgram(environment: string, program: string) {
  const path = join(TOOLS, environment, 'bin', program);
  if (existsSync(path)) return path;
  throw new Error(`${path} is not installed; run .ci/install-tools`);
}

/** Gives the sandbox Git LFS, for the git that it has already. */
export async function installLfs(box: Sandbox) {
  mkdirSync(box.path('lfs-bin'));
  symlinkSync(condaProgram('host', 'git-lfs'), box.path('lfs-bin/git-lfs'));
  box.env.PATH = box.path('lfs-bin') + delimiter + box.env.PATH;
  await box.git('.', 'lfs', 'install', '--skip-repo');
}
