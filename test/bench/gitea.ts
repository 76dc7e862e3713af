// The `gitea` on PATH as a peer, or as the host of a cache.
import { execFileSync } from 'node:child_process';
import { rmSync } from 'node:fs';
import { Gitea } from '../support/gitea.ts';
import type { Sandbox } from '../support/sandbox.ts';
import { linkFiles } from './corpus.ts';
import { onCores } from './processes.ts';

const OWNER = 'bench';

/** Throws if there is no Gitea to run. */
export function giteaProgram() {
  try {
    return execFileSync('sh', ['-c', 'command -v gitea']).toString().trim();
  } catch (cause) {
    throw new Error("This needs a `gitea` on PATH, such as conda-forge's.", { cause });
  }
}

export function giteaVersion() {
  return /version (\S+)/.exec(execFileSync(giteaProgram(), ['--version']).toString())![1];
}

/** Serves hard links to the files of `repacked`. The returned `folder` is that repository, in the sandbox. */
export async function startGitea(box: Sandbox, repacked: string, cores: number[], isPrivate = false) {
  const gitea = await Gitea.create(box, giteaProgram());
  await onCores(cores, () => gitea.start(OWNER));
  await gitea.api('POST', 'user/repos', { name: 'project', private: isPrivate });
  const folder = gitea.folderOf(`${OWNER}/project`);
  rmSync(box.path(folder), { recursive: true });
  await linkFiles(box, repacked, folder);
  return { server: gitea, url: `${gitea.url}/${OWNER}/project.git`, pid: gitea.pid, folder };
}
