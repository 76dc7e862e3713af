// With very many branches, a prefetch reads only the refs that it needs. These tests watch git's commands, and never time.
import { execFileSync } from 'node:child_process';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { project } from './project.ts';

const PREFIX = 'refs/prefetch/remotes/origin/';

/** A registered clone of 2,100 branches. The agent's git writes each of its commands to a log. */
async function crowded(...refspecs: string[]) {
  const setup = await project();
  const { box, agent, url, first } = setup;
  const names = Array.from({ length: 2100 }, (_, at) => `${first}:refs/heads/topic/${1000 + at}`);
  await box.git('source', 'push', '-q', 'origin', ...names);
  await box.git('.', 'clone', '-q', url, 'work');
  for (const refspec of refspecs) await box.git('work', 'config', '--add', 'remote.origin.fetch', refspec);

  const git = execFileSync('sh', ['-c', 'command -v git']).toString().trim();
  mkdirSync(box.path('bin'));
  writeFileSync(box.path('bin/git'), `#!/bin/sh\necho "$*" >>"${box.path('log')}"\nexec "${git}" "$@"\n`, {
    mode: 0o755,
  });
  await box.run('.', 'git-dht', ['agent', 'start'], { env: { PATH: `${box.path('bin')}:${box.env.PATH}` } });
  await agent.dht('work', 'register');
  await agent.dht('work', 'prefetch');
  writeFileSync(box.path('log'), '');
  // The agent also lists the user's own branches, which are few.
  const fullListings = () =>
    readFileSync(box.path('log'), 'utf8').match(/for-each-ref(?!.* refs\/heads$)|--all/gm)?.length ?? 0;

  /** Requires the prefetched branches to become those that the node lists. */
  async function expectAllBranches() {
    const listed = await box.git('.', 'ls-remote', '--heads', url);
    const expected = [...listed.matchAll(/^(\w+)\trefs\/heads\/(.*)$/gm)].map(([, id, name]) => [
      PREFIX + name,
      id,
    ]);
    await expect.poll(() => agent.prefetched('work')).toEqual(Object.fromEntries(expected));
  }
  return { ...setup, fullListings, expectAllBranches };
}

test('new, moved, forced and deleted branches and new tags are prefetched without a listing of all refs', async () => {
  const { box, agent, push, first, fullListings, expectAllBranches } = await crowded();
  const unnamed = await box.commit('source', { other: 'text' });
  await agent.reaches('work', await push('main', 'topic/2500', 'fresh'));
  await box.git('source', 'tag', '-am', 'One', 'v1');
  const others = [':topic/2600', `+${first}:topic/2500`, `${unnamed}:refs/heads/older`, 'v1'];
  await box.git('source', 'push', '-q', 'origin', ...others);
  await expectAllBranches();
  await box.git('work', 'cat-file', '-e', await box.git('source', 'rev-parse', 'v1'));

  // The branch `fresh` has changed lately, so what it holds is not sent again.
  await agent.reaches('work', await push('fresh'), 'fresh');
  await agent.reaches('work', await push('based-on-fresh'), 'based-on-fresh');
  expect(fullListings()).toBe(0);
  await expect
    .poll(async () => JSON.parse(await agent.dht('work', 'explain', '--json')).exchange.objects)
    .toBe(4);
  await box.git('work', 'fsck', '--no-dangling');
});

test('refs that someone else has removed come back', async () => {
  const { box, agent, push, expectAllBranches } = await crowded();
  await box.git('work', 'update-ref', '-d', `${PREFIX}topic/3000`);
  await agent.dht('work', 'prefetch');
  await expectAllBranches();

  const input = await box.git('work', 'for-each-ref', '--format=delete %(refname)', PREFIX);
  await box.gitBytes('work', ['update-ref', '--stdin'], { input: `${input}\n` });
  await agent.reaches('work', await push());
  await push();
  await expectAllBranches();
});

test('a branch that is named like the output of git describe is not taken for that commit', async () => {
  const { box, first, expectAllBranches } = await crowded();
  await box.git('source', 'push', '-q', 'origin', `${first}:refs/heads/v1-2-g${first.slice(0, 8)}`);
  await expectAllBranches();
});

test('two refs that map to one name stay a problem, and the first keeps its place', async () => {
  const { box, agent, push, first } = await crowded('+refs/review/*:refs/remotes/origin/topic/*');
  await box.commit('source', { other: 'text' });
  await box.git('source', 'push', '-q', 'origin', 'HEAD:refs/review/3000');
  const problems = async () => (await agent.remote('work')).problems.map(({ ref }) => ref);
  await expect.poll(problems).toEqual(['refs/review/3000']);
  await agent.reaches('work', await push());
  await agent.reaches('work', first, 'topic/3000');
  expect(await problems()).toEqual(['refs/review/3000']);
});
