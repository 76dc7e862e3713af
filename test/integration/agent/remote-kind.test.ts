import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { plainProject, project } from './project.ts';

const journalOf = ({ home }) =>
  join(
    home,
    'journals',
    readdirSync(join(home, 'journals')).find((name) => name.endsWith('.json')),
  );
const kinds = (agent) => JSON.parse(readFileSync(journalOf(agent), 'utf8')).kinds.map(([, kind]) => kind);
const MAY_PROMPT = ['-c', 'credential.helper=!true'];

test.each([
  ['assumed-cluster', []],
  ['assumed-plain', MAY_PROMPT],
])('a cluster that starts as %s ends subscribed, and a plain host polled', async (_, flags) => {
  const cluster = await project();
  await cluster.registered('work', ...flags);
  await expect.poll(() => kinds(cluster.agent)).toEqual(['cluster']);
  expect(await cluster.agent.remote('work')).not.toHaveProperty('plain');

  const { host, agent, registered } = await plainProject();
  await registered(host.url, ...flags);
  await expect.poll(() => kinds(agent)).toEqual(['plain']);
  expect(await agent.remote('work')).toMatchObject({ state: 'live', plain: true });
});

test.each(['running', 'paused'])('a %s remote that is found to be no cluster is polled', async (state) => {
  const { host, agent, call, registered } = await plainProject();
  await registered();
  if (state === 'paused') await call('pause');
  await (await agent.client()).stopAgent();
  const journal = JSON.parse(readFileSync(journalOf(agent), 'utf8'));
  journal.kinds = state === 'paused' ? [] : [[journal.kinds[0][0], 'cluster']];
  writeFileSync(journalOf(agent), JSON.stringify(journal));

  const id = await host.push();
  expect((await call('prefetch')).failures).toEqual([]);
  await agent.reaches('work', id);
  expect(kinds(agent)).toEqual(['plain']);
});
