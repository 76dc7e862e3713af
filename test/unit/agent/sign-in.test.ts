import { readFileSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { eraseCredentials } from '../../../agent/client/index.ts';
import { sandbox } from '../../support/sandbox.ts';

async function repository(url: string, helper: string) {
  const box = sandbox();
  for (const [name, value] of Object.entries(box.env)) vi.stubEnv(name, value);
  onTestFinished(() => void vi.unstubAllEnvs());
  await box.git('.', 'init', '-q', 'work');
  await box.git('work', 'remote', 'add', 'origin', url);
  await box.git('work', 'config', 'credential.helper', helper);
  return { store: box.path('work/store'), erase: () => eraseCredentials(box.path('work'), 'origin') };
}

test('every account of the server is erased, and none of another', async () => {
  const { store, erase } = await repository('dht::https://one.example/a.git', 'store --file=store');
  writeFileSync(store, 'https://a:1@one.example\nhttps://b:2%20@one.example\nhttps://a:3@two.example\n');
  expect(await erase()).toBe(true);
  expect(readFileSync(store, 'utf8')).toBe('https://a:3@two.example\n');
  expect(await erase()).toBe(false);
});

test.each([
  ['https://one.example/a.git', '!echo username=a; echo password=secret; :', /did not erase its token/],
  ['https://a:secret@one.example/a.git', '', /part of the URL of origin/],
])('a token that stays is reported, and not shown: %s', async (url, helper, complaint) => {
  const { message } = await (await repository(url, helper)).erase().catch((error) => error);
  expect(message).toMatch(complaint);
  expect(message).not.toContain('secret');
});
