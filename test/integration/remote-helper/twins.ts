import { existsSync, mkdirSync, readFileSync } from 'node:fs';
import { expect } from 'vitest';
import { TestAgent } from '../../support/agent.ts';
import { randomHistory } from '../../support/history.ts';
import { startNodeProcess } from '../../support/node-process.ts';
import { sandbox } from '../../support/sandbox.ts';
import type { RunOptions } from '../../support/shells.ts';

const SIDES = ['http', 'dht'];

/**
 * Two folders, and two repositories of one node. All that is done in `http/` over plain HTTP is done in
 * `dht/` through the helper, and must come out the same. In arguments, URL stands for the side's remote.
 */
export async function twins() {
  const box = sandbox();
  const node = await startNodeProcess(box);
  const agent = new TestAgent(box);
  box.env.GIT_AUTHOR_DATE = box.env.GIT_COMMITTER_DATE = '2030-01-01T00:00:00Z';
  for (const side of SIDES) mkdirSync(box.path(side));
  const plain = (side: string) => node.repo(`${side}/project`);
  const remote = (side: string) => (side === 'dht' ? 'dht::' : '') + plain(side);
  const each = <T>(work: (side: string) => Promise<T>) => Promise.all(SIDES.map(work));

  let logged = 0;
  /** What the agent has done for the helper since this was last called. */
  function served() {
    const path = box.path('agent-home/agent.log');
    const log = existsSync(path) ? readFileSync(path, 'utf8') : '';
    const events = [...log.slice(logged).matchAll(/git-remote-dht: ([^,(]+)/g)].map((match) =>
      match[1].trim(),
    );
    logged = log.length;
    return events;
  }

  /** Runs a git command on both sides. */
  function both(cwd: string, command: string, options?: RunOptions) {
    return each(async (side) => {
      const args = command.split(' ').map((arg) => arg.replace('URL', remote(side)));
      const { status, stdout, stderr } = await box.tryGit(`${side}/${cwd}`, args, options);
      const neutral = (text: string) =>
        text
          .replaceAll('dht::', '')
          .replaceAll(`${side}/project`, 'project')
          .replace(/^POST .*\n/gm, '')
          // Git pads a server's lines.
          .replace(/^(remote: .*?) +$/gm, '$1');
      return { status, stdout: neutral(stdout), stderr: neutral(stderr) };
    });
  }

  /** Requires the same outcome on both sides, and exactly these events in the agent. */
  async function same(cwd: string, command: string, events: string[], options?: RunOptions) {
    served();
    const [http, dht] = await both(cwd, command, options);
    expect(dht, command).toEqual(http);
    expect(served(), command).toEqual(events);
    return dht;
  }

  /** Runs git on both sides without the helper. It must succeed. */
  function prepare(cwd: string, command: string) {
    return each((side) =>
      box.git(`${side}/${cwd}`, ...command.split(' ').map((arg) => arg.replace('URL', plain(side)))),
    );
  }

  return {
    ...{ box, node, agent, plain, remote, each, served, both, same, prepare },
    commit: (cwd: string, text: string) =>
      each((side) => box.commit(`${side}/${cwd}`, { [`file-${text}`]: text }, text)),

    /** Publishes a random history, and clones it as `other`, for a colleague who uses plain HTTP. */
    async publish(objectFormat = 'sha1') {
      await randomHistory(box, 'source.git', { seed: 5, hash: objectFormat });
      await each((side) => box.git('source.git', 'push', '-q', '--mirror', plain(side)));
      await prepare('.', 'clone -q URL other');
    },

    async expectSameClones(cwd: string) {
      for (const command of [
        'for-each-ref',
        'rev-list --all --objects --missing=print',
        'fsck --no-dangling',
      ]) {
        const [http, dht] = await prepare(cwd, command);
        expect(dht, command).toBe(http);
      }
    },

    async expectSameRemotes() {
      const [http, dht] = await prepare('.', 'ls-remote --symref URL');
      expect(dht).toBe(http);
      return dht;
    },
  };
}
