import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { TestAgent } from '../../support/agent.ts';
import { startNodeProcess } from '../../support/node-process.ts';
import { noise, storePlainly } from '../../support/noise.ts';
import { sandbox } from '../../support/sandbox.ts';
import { Valve } from '../../support/valve.ts';

export const MIB = 2 ** 20;

/** A real node whose repository has a cached pack of about `mebibytes`, reached through a valve. */
export async function packedProject(mebibytes = 2, objectFormat = 'sha1') {
  const box = sandbox();
  const node = await startNodeProcess(box);
  const agent = new TestAgent(box);
  const valve = await new Valve().start(box, node.repo());
  const { url } = valve;
  await box.git('.', 'init', '-q', `--object-format=${objectFormat}`, 'source');
  storePlainly(box, 'source');
  const files = Array.from({ length: mebibytes * 4 }, (_, at) => [`data/${at}`, noise(`${at}`, MIB / 4)]);
  await box.commit('source', Object.fromEntries(files));
  await box.git('source', 'tag', '-a', '-m', 'first', 'v1');
  const mirror = (name?: string) => box.git('source', 'push', '-q', '--mirror', node.repo(name));
  let changes = 0;
  async function push() {
    await box.commit('source', { notes: `${'line\n'.repeat(200)}${++changes}\n` });
    await mirror();
  }
  await push();

  const objectsOf = (repo) => box.git(repo, 'cat-file', '--batch-all-objects', '--batch-check=%(objectname)');
  /** A bare clone must have the source's refs, and exactly the objects that they reach. */
  async function expectSound(repo: string) {
    expect(await box.git(repo, 'show-ref')).toBe(await box.git('source', 'show-ref'));
    await box.git(repo, 'fsck', '--full');
    const reached = await box.git('source', 'rev-list', '--all', '--objects', '--no-object-names');
    expect((await objectsOf(repo)).split('\n')).toEqual(reached.split('\n').sort());
    expect(readdirSync(box.path(repo, 'objects'), { recursive: true }).join()).not.toMatch(/tmp_|keep/);
  }

  /** Makes a sound bare clone, and returns the bytes that it took. */
  async function clone(folder: string) {
    const bytes = await valve.during(() => agent.dht('.', 'clone', '--bare', url, folder));
    await expectSound(folder);
    return bytes;
  }

  const packs = async () => (await agent.call('packs', { url })).repositories[0].packs;
  const cachePath = (...parts: string[]) => join(agent.home, 'packs/v1', ...parts);
  const repack = () => agent.dht('.', 'repo', 'repack', node.repo());
  return { box, node, agent, valve, url, mirror, push, expectSound, clone, packs, cachePath, repack };
}
