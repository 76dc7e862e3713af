import { closeSync, openSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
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

test('a write that fails halfway keeps the old content', async () => {
  const path = sandbox().path('state');
  writeFileSync(path, 'old');
  const handle = await open(path);
  await handle.close();
  const prototype = Object.getPrototypeOf(handle);
  const { write } = prototype;
  const spy = vi.spyOn(prototype, 'write').mockRejectedValue(new Error('the disk broke'));
  onTestFinished(() => spy.mockRestore());
  spy.mockImplementationOnce(function (bytes) {
    return write.call(this, bytes, 0, 2);
  });
  await expect(writeAtomically(path, 'new')).rejects.toThrow('the disk broke');
  expect(readFileSync(`${path}.new`, 'utf8')).toBe('ne');
  expect(readFileSync(path, 'utf8')).toBe('old');
});
