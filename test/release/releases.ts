import { delimiter, join } from 'node:path';
import type { NodeProcess } from '../support/node-process.ts';
import { DIST, type Sandbox } from '../support/sandbox.ts';

/** Every released commit, oldest first. docs/compatibility.md says how to add one. */
const RELEASED_COMMITS = ['27aa7aecc3d7581199557339db196d52abbe9d21'];

/** A built checkout: this one, or that of a release. */
export class Build {
  constructor(
    readonly name: string,
    readonly root: string,
  ) {}

  path(...parts: string[]) {
    return join(this.root, ...parts);
  }

  /** Runs one of its executables, which must succeed, and returns the trimmed output. */
  async run(box: Sandbox, executable: string, ...args: string[]) {
    const { status, stdout, stderr } = await box.run('.', this.path('dist/bin', executable), args);
    if (status !== 0) throw new Error(`${executable} ${args.join(' ')} of ${this.name} failed:\n${stderr}`);
    return stdout.trim();
  }

  /** Makes its `git dht` and remote helper the ones that git finds in the sandbox. */
  putOnPath(box: Sandbox) {
    box.env.PATH = this.path('dist/bin') + delimiter + process.env.PATH;
  }

  /** Starts `node` with its executable. A node that has run before keeps its port and its data. */
  serve(node: NodeProcess) {
    node.executable = this.path('dist/bin/git-dht-node');
    return node.start();
  }

  clientLibrary(): Promise<typeof import('../../agent/client/index.ts')> {
    return import(this.path('agent/client/index.ts'));
  }
}

export const CURRENT = new Build('the current code', join(DIST, '..'));

export const RELEASES = RELEASED_COMMITS.map((commit) =>
  Object.assign(new Build(commit.slice(0, 7), CURRENT.path('.cache/releases', commit)), { commit }),
);
