import { describe, expect, test } from 'vitest';
import { expectMirror } from '../integration/node/fixtures.ts';
import { randomHistory } from '../support/history.ts';
import { NodeProcess } from '../support/node-process.ts';
import { sandbox } from '../support/sandbox.ts';
import { CURRENT, RELEASES } from './releases.ts';
import { expectUpgrade, keyFlags } from './stores.ts';

describe.each(RELEASES)('a data folder of the release $name', (release) => {
  test('opens whole, and takes further writes', () => expectUpgrade(sandbox(), release, []));

  test('does so when it is encrypted, and a new key has been put first', () => {
    const box = sandbox();
    return expectUpgrade(box, release, keyFlags(box, 'old'), () => keyFlags(box, 'new', 'old'));
  });

  test('opens after its node was killed, and so do the backups that either version makes of it', async () => {
    const box = sandbox();
    const node = await release.serve(new NodeProcess(box));
    await randomHistory(box, 'project', { seed: 3, commits: 20 });
    await box.git('project', 'push', '-q', '--mirror', node.repo());
    const copy = (build, name: string) =>
      build.run(box, 'git-dht-node', 'copy', '--data', node.data, '--to-data', box.path(name));
    expect(await copy(release, 'old-backup')).toContain('1 repository');
    await node.stop('SIGKILL');

    await expectMirror(box, (await CURRENT.serve(node)).repo(), 'project');
    await copy(CURRENT, 'new-backup');
    for (const backup of ['old-backup', 'new-backup'])
      await expectMirror(
        box,
        (await CURRENT.serve(new NodeProcess(box, box.path(backup)))).repo(),
        'project',
      );
  });
});
