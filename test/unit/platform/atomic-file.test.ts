import { closeSync, openSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { writeAtomically, writeAtomicallySync } from '../../../platform/atomic-file.ts';
import { sandbox } from '../../support/sandbox.ts';

test.each([writeAtomically, writeAtomicallySync])(
  '%o leaves a reader with the old content, and no temporary file',
  async (write) => {
    const box = sandbox();
    const path = box.path('state');
    writeFileSync(path, 'old');
    const reader = openSync(path, 'r');
    box.defer(() => closeSync(reader));
    await write(path, 'new', { mode: 0o600, flush: true });
    expect([readFileSync(reader, 'utf8'), readFileSync(path, 'utf8')]).toEqual(['old', 'new']);
    expect(statSync(path).mode & 0o777).toBe(0o600);
    expect(readdirSync(box.root).filter((name) => name.startsWith('state'))).toEqual(['state']);
  },
);

test('a write that fails keeps the old content', async () => {
  const path = sandbox().path('state');
  writeFileSync(path, 'old');
  await expect(writeAtomically(path, 'new', { temporary: `${path}/new` })).rejects.toThrow('ENOTDIR');
  expect(readFileSync(path, 'utf8')).toBe('old');
});
