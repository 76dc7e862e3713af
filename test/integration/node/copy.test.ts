import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { randomHistory } from '../../support/history.ts';
import { NodeProcess, startNodeProcess } from '../../support/node-process.ts';
import { sandbox } from '../../support/sandbox.ts';
import { wireClient } from '../../support/wire-client.ts';
import { expectMirror } from './fixtures.ts';

const [OLD, NEW] = ['1a', '2b'].map((byte) => byte.repeat(32));

async function installation() {
  const box = sandbox();
  const node = await startNodeProcess(box);
  await randomHistory(box, 'source', { seed: 3, commits: 20 });
  await box.git('source', 'push', '-q', '--mirror', node.repo());
  const command = (...args: string[]) => box.run('.', 'git-dht-node', args);
  const blobs = (folder: string) => {
    const root = box.path(folder, 'chunks/blobs');
    return readdirSync(root, { recursive: true, encoding: 'utf8' })
      .map((name) => join(root, name))
      .filter((path) => statSync(path).isFile());
  };
  const serve = (folder: string, ...flags: string[]) => new NodeProcess(box, box.path(folder), flags).start();
  return {
    box,
    node,
    command,
    blobs,
    serve,
    copy: (...flags: string[]) => command('copy', '--data', 'node-data', ...flags),
  };
}

test('a copy of a running node is whole, has an epoch of its own, and never overwrites', async () => {
  const { box, node, blobs, serve, copy } = await installation();
  const original = await wireClient(box, node.repo());
  await original.ask({ repack: {} });
  await box.git('source', 'push', '-q', node.repo('team/gone'), 'main');
  await (await wireClient(box, node.repo('team/gone'))).ask({ delete: {} });
  for (let i = 0; i < 2; i++)
    expect((await copy('--to-data', 'backup')).stdout).toContain('verified 1 repository');
  expect(blobs('backup').length).toBeLessThan(blobs('node-data').length);

  const restored = await serve('backup');
  await expectMirror(box, restored.repo(), 'source');
  const client = await wireClient(box, restored.repo());
  expect((await client.ask({ history: {} })).history).toEqual((await original.ask({ history: {} })).history);
  expect(
    (await client.ask({ refs: { since: (await original.ask({ refs: {} })).refs.cursor } })).refs.complete,
  ).toBe(true);

  await box.git('source', 'push', '-q', restored.repo(), 'main:refs/heads/only-there');
  expect((await copy('--to-data', 'backup')).stderr).toContain('has other data');
  expect((await copy('--data', 'typo', '--to-data', 'empty')).stderr).toContain('has no repositories');
  expect((await copy('--to-data', 'node-data')).stderr).toContain('are the same');
  expect(await client.refs()).toHaveProperty(['refs/heads/only-there']);
});

test('a copy stops at a damaged blob, and goes on once that is mended', async () => {
  const { box, blobs, serve, copy } = await installation();
  const chunk = blobs('node-data').find((path) => path.endsWith('.chunk'))!;
  const sound = readFileSync(chunk);
  writeFileSync(chunk, sound.subarray(1));
  expect(await copy('--to-data', 'backup')).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('is damaged'),
  });
  writeFileSync(chunk, sound);
  await copy('--to-data', 'backup');
  await expectMirror(box, (await serve('backup')).repo(), 'source');
});

test('an encrypted store shows nothing, needs its keys, and survives their rotation', async () => {
  const { box, command, blobs, serve, copy } = await installation();
  const keys = (name: string, text: string | Buffer) => (writeFileSync(box.path(name), text), box.path(name));
  const [old, fresh] = [keys('old', Buffer.from(`\ufeff${OLD}\r\n`, 'utf16le')), keys('new', NEW)];
  const both = keys('both', `\ufeff# newest first\r\n ${NEW.toUpperCase()} \r\n\r\n${OLD} # retired\r\n`);
  await copy('--to-data', 'sealed', '--to-keys', old);
  const shows = (folder: string) => blobs(folder).some((path) => readFileSync(path).includes('refs/heads/'));
  expect([shows('node-data'), shows('sealed')]).toEqual([true, false]);

  const refusal = async (folder: string, ...flags: string[]) =>
    (await command('token', 'list', '--data', folder, ...flags)).stderr;
  expect(await refusal('sealed')).toContain('is encrypted; give its keys');
  expect(await refusal('sealed', '--keys', fresh)).toContain('needs the key with id');
  expect(await refusal('node-data', '--keys', old)).toContain('is not encrypted');
  expect(await refusal('sealed', '--keys', keys('short', `\n${OLD.slice(1)}`))).toMatch(
    /^[^a]*line 2 of the key file is no key(?!.*1a1a)/,
  );

  await box.git('source', 'branch', 'later', 'main');
  await box.git('source', 'push', '-q', (await serve('sealed', '--keys', both)).repo(), 'later');
  await command('copy', '--data', 'sealed', '--keys', both, '--to-data', 'rotated', '--to-keys', fresh);
  await expectMirror(box, (await serve('rotated', '--keys', fresh)).repo(), 'source');

  const chunk = blobs('rotated').find((path) => path.endsWith('.chunk'))!;
  writeFileSync(
    chunk,
    readFileSync(chunk).map((byte, at) => (at === 99 ? byte ^ 1 : byte)),
  );
  expect(
    (await box.tryGit('.', ['clone', (await serve('rotated', '--keys', fresh)).repo(), 'b'])).stderr,
  ).toContain('is damaged');
});
