// A job signs in with stock git and with the agent, at a node that the built command line has set up.
import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { TestAgent } from '../../support/agent.ts';
import { issueCertificate } from '../../support/certificate.ts';
import { NodeProcess, startNodeProcess } from '../../support/node-process.ts';
import { AUDIENCE, oidcProvider } from '../../support/oidc-provider.ts';
import { sandbox } from '../../support/sandbox.ts';
import { ask, withPassword } from './fixtures.ts';

test('a job pushes and clones with its JWT, also after a copy, until the rule is revoked', async () => {
  const box = sandbox();
  const agent = new TestAgent(box);
  const certificate = await issueCertificate(box);
  box.env.NODE_EXTRA_CA_CERTS = certificate.cert;
  const provider = await oidcProvider(box, certificate);
  const node = await startNodeProcess(box, '--audit-log', box.path('audit'));
  const run = (...args: string[]) => box.run('.', 'git-dht-node', [...args, '--data', node.data]);
  const added = await run(
    ...['oidc', 'add', 'builds', '--issuer', provider.issuer, '--audience', AUDIENCE, '--grace', '1h'],
    ...['--claim', 'owner_id=65', '--claim', 'ref=refs/heads/*', 'write:{repository}'],
  );
  const id = added.stdout.trim();
  await expect.poll(() => ask(node)).toMatch(/^401/);
  expect(JSON.parse((await run('oidc', 'list', '--json')).stdout).rules).toEqual([
    {
      id,
      name: 'builds',
      issuer: provider.issuer,
      audience: AUDIENCE,
      claims: { owner_id: '65', ref: 'refs/heads/*' },
      grants: ['write:{repository}'],
      graceSeconds: 3600,
      created: expect.stringMatching(/^2.*Z$/),
    },
  ]);

  const claims = { sub: 'Alice', owner_id: 65, ref: 'refs/heads/main', repository: 'team/project' };
  const jwt = await provider.jwt(claims);
  await box.git('.', 'init', '-q', 'a');
  await box.commit('a', { file: 'one' });
  await box.git('a', 'push', '-q', withPassword(node.repo(), jwt), 'main');
  const other = await box.tryGit('a', ['push', withPassword(node.repo('team/other'), jwt), 'main']);
  expect(other.stderr).toContain(`the OIDC sign-in ${id} has no write access to team/other`);
  const raw = (repository: string) => ask(node, jwt, `/${repository}.git/api/v1/raw?rev=main&path=file`);
  expect([await raw('team/project'), await raw('team/other')]).toEqual([
    '200',
    expect.stringMatching(/^403/),
  ]);
  const expired = await provider.jwt({ ...claims, exp: 1 });
  const late = await box.tryGit('.', ['ls-remote', withPassword(node.repo(), expired)]);
  expect(late.stderr).toMatch(/remote: the JWT expired \d+ seconds ago/);

  writeFileSync(box.path('.git-credentials'), `${withPassword(node.url, jwt)}\n`);
  await box.git('.', 'config', '--global', 'credential.helper', 'store');
  await agent.dht('.', 'clone', '-q', node.repo(), 'b');
  const second = await box.commit('a', { file: 'two' });
  await box.git('a', 'push', '-q', `dht::${node.repo()}`, 'main');
  await agent.reaches('b', second);
  const history = await agent.dht('b', 'history', 'main');
  expect(history).toContain('oidc:builds');
  expect(history).not.toContain('Alice');

  const audit = readFileSync(box.path('audit'), 'utf8');
  const pushes = audit.split('\n').filter((line) => line.includes('"transfer":"push"'));
  const who = { who: 'oidc:builds', token: id, rules: [id], issuer: provider.issuer, subject: 'Alice' };
  expect(pushes.map((line) => JSON.parse(line))).toMatchObject([who, who]);
  for (const part of jwt.split('.')) expect(audit + node.log).not.toContain(part);

  expect((await run('copy', '--to-data', box.path('backup'))).status).toBe(0);
  const backup = await new NodeProcess(box, box.path('backup')).start();
  expect((await run('oidc', 'revoke', id)).stdout).toBe(`Revoked ${id}, of builds.\n`);
  await expect.poll(() => ask(node, jwt)).toMatch(/^401/);
  expect(await ask(node)).toMatch(/^401/);
  expect([await ask(backup, jwt), await ask(backup)]).toEqual(['200', expect.stringMatching(/^401/)]);

  await run(
    'oidc',
    'add',
    'all',
    'read:*',
    '--issuer',
    provider.issuer,
    '--audience',
    AUDIENCE,
    '--allow-any-subject',
  );
  await expect.poll(() => ask(node, jwt)).toBe('200');
});
