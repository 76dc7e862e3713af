import { readdirSync, statSync } from 'node:fs';
import { expect, test, vi } from 'vitest';
import { Quarantine } from '../../../agent/git/quarantine.ts';
import { Repository } from '../../../agent/git/repository.ts';
import { sandbox } from '../../support/sandbox.ts';

// A test cannot count on a second file system.
vi.mock('node:fs/promises', async (original) => ({
  ...(await original()),
  link: () => Promise.reject(Object.assign(new Error('cross-device link'), { code: 'EXDEV' })),
}));

test('a pack that cannot be linked is copied', async () => {
  const box = sandbox();
  await box.git('.', 'init', '-q', 'source');
  await box.git('.', 'init', '-q', '--bare', 'clone');
  const id = await box.commit('source', { a: 'content' });
  await box.git('source', 'repack', '-adq');
  const folder = box.path('source/.git/objects/pack');
  const name = readdirSync(folder)[0].replace(/\.\w+$/, '');
  const files = { pack: `${folder}/${name}.pack`, idx: `${folder}/${name}.idx` };

  const quarantine = await Quarantine.open(new Repository(box.path('clone')), box.root);
  await quarantine.adopt(name, files);
  await quarantine.publish();
  await quarantine.close();
  expect(statSync(files.pack).nlink).toBe(1);
  expect(await box.git('clone', 'show', `${id}:a`)).toBe('content');
});
