import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { noise } from '../support/noise.ts';
import { sandbox } from '../support/sandbox.ts';
import { nodeWithSsh } from '../support/ssh-client.ts';
import { installLfs } from './tools.ts';

test('Git LFS pushes, locks and clones with nothing but an SSH key', async () => {
  const box = sandbox();
  await installLfs(box);
  const node = await nodeWithSsh(box);
  await node.addKey(['write:team/*']);
  await box.git('.', 'init', '-q', 'source');
  await box.git('source', 'remote', 'add', 'origin', node.sshRepo);
  await box.git('source', 'lfs', 'track', '*.bin');
  const content = noise('lfs', 3_000_000);
  await box.commit('source', { 'large.bin': content });
  await box.git('source', 'push', '-q', 'origin', 'main');
  await box.git('source', 'lfs', 'lock', 'large.bin');

  await box.git('.', 'clone', '-q', node.sshRepo, 'clone');
  expect(readFileSync(box.path('clone/large.bin')).equals(content)).toBe(true);
  expect(await box.git('clone', 'lfs', 'locks')).toMatch(/^large.bin\s+Holder/);
  for (const operation of ['lfsUpload', 'lfsDownload'])
    expect(node.audited).toContainEqual(
      expect.objectContaining({ operation, who: 'Holder', credential: 'ssh-key', outcome: 'OK' }),
    );
  // git-lfs tries a command that the node lacks before every sign-in, which is no event worth recording.
  expect(node.audited.filter(({ operation }) => operation === 'sshCommand')).toEqual([]);
});
