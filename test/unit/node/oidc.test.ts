import { Command } from 'commander';
import fc from 'fast-check';
import { existsSync } from 'node:fs';
import { expect, test } from 'vitest';
import { addOidc } from '../../../server/cli/oidc.ts';
import { allows } from '../../../server/service/access/grants.ts';
import { matchRules, parseRuleGrant } from '../../../server/service/access/oidc/claims.ts';
import { isSecure } from '../../../server/service/access/oidc/discovery.ts';
import { findJwts } from '../../../server/service/access/oidc/jwt.ts';
import { whyOpen } from '../../../server/service/access/oidc/open-rules.ts';
import { sandbox } from '../../support/sandbox.ts';

const OURS = { iss: 'https://issuer.invalid', aud: 'us' };
const GITHUB = 'https://token.actions.githubusercontent.com';
const GITLAB = 'https://gitlab.com';

function rule(conditions: string, grants = 'read:*', more = {}) {
  return {
    issuer: OURS.iss,
    audience: OURS.aud,
    conditions: [...conditions.matchAll(/(\S+)=(\S+)/g)].map(([, claim, pattern]) => ({ claim, pattern })),
    grants: grants.split(' ').map(parseRuleGrant),
    ...more,
  };
}

const grantsOf = (given, claims) =>
  matchRules([given], { ...OURS, ...claims }).flatMap(({ grants }) => grants);

test.each([
  ['ref=refs/tags/*', { ref: 'refs/tags/v/1' }, true],
  ['ref=main', { ref: 'main2' }, false],
  ['ref=main', { ref: '*' }, false],
  ['ref=main', { ref: 'Main' }, false],
  ['a=1 b=2', { a: '1', b: '3' }, false],
  ['id=65', { id: 65 }, true],
  ['id=9007199254740992', JSON.parse('{"id":9007199254740993}'), false],
  ['protected=true', { protected: true }, true],
  ['protected=true', { protected: false }, false],
  ['groups=ci', { groups: ['people', 'ci'] }, true],
  ['groups=a*b', { groups: ['a', 'b'] }, false],
  ['oidc.example.com/project=7', { 'oidc.example.com/project': '7' }, true],
  ['/kubernetes.io/pod/name=web-*', { 'kubernetes.io': { pod: { name: 'web-1' } } }, true],
  ['/a~1b/~01=x', { 'a/b': { '~1': 'x' } }, true],
  ['/a/b=x', { '/a/b': 'x' }, false],
  ['/a/0=x', { a: 'x' }, false],
  ['/constructor/name=Object', {}, false],
  ['a=*', {}, false],
  ['a=*', { a: null }, false],
  ['a=*', { a: {} }, false],
  ['a=x', { a: 'x', aud: 'just us' }, false],
  ['a=x', { a: 'x', iss: [OURS.iss] }, false],
])('the conditions %s and the claims %j match: %s', (conditions, claims, isMatch) => {
  expect(grantsOf(rule(conditions), claims)).toEqual(isMatch ? ['read:*'] : []);
});

test("a grant takes a claim's value only if that is a repository's name", () => {
  const given = rule('', 'write:/{name}.git read:by/{/owner/id}/*');
  expect(grantsOf(given, { name: 'a/b.js', owner: { id: 7 } })).toEqual(['write:a/b.js', 'read:by/7/*']);
  for (const name of ['*', 'a/*', '', 'a/', '/a', 'a//b', 'a/../b', 'a.git', 'a:b', 'a\n', '$&', ['a'], null])
    expect(grantsOf(given, { name, owner: { id: 7 } }), String(name)).toEqual(['read:by/7/*']);
  expect(matchRules([given], OURS)).toEqual([]);
});

test('whatever its value, a claim opens no repository but the one that it names', () => {
  const text = fc.string({ unit: fc.constantFrom('a', 'b', '/', '*', ':', '.git', '{x}'), maxLength: 3 });
  const property = fc.property(text, text, (x, repository) => {
    const grants = grantsOf(rule('', 'write:{x}'), { x });
    expect(allows(grants, 'read', repository)).toBe(grants.length > 0 && repository === x);
  });
  fc.assert(property, { seed: 1, numRuns: 2000 });
});

test('the rule with the highest scope names the job, and then the one with the most conditions', () => {
  const rules = [
    rule('a=1 b=1 c=1', 'read:*', { name: 'reads' }),
    rule('a=1', 'write:x', { name: 'second' }),
    rule('b=1', 'write:x', { name: 'first' }),
    rule('a=1 b=1', 'write:x', { name: 'narrow' }),
  ];
  const matches = matchRules(rules, { ...OURS, a: 1, b: 1, c: 1 });
  expect(matches.map(({ rule }) => rule.name)).toEqual(['narrow', 'first', 'second', 'reads']);
});

test.each([
  [OURS.iss, ['sub=job', 'sub=ci-*'], ['', 'sub=*', 'sub=**', 'path=*/*', 'aud=us', 'sub=job ref=*']],
  [
    GITHUB,
    ['repository_owner_id=65 ref=refs/*', 'repository=acme/*', 'sub=repo:acme/*', 'sub=repo:acme@65/a@7:*'],
    ['ref=refs/heads/main', 'sub=repo:*', 'repository=*/app', 'repository=acme*', 'repository_owner=acme*'],
  ],
  // Anyone can call a public reusable workflow.
  [GITHUB, ['workflow_ref=acme/app/*'], ['job_workflow_ref=acme/app/*']],
  [GITLAB, ['namespace_path=acme', 'namespace_path=acme/*'], ['ref_protected=true', 'sub=project_path:a*']],
])('a rule for %s must name someone', (issuer, narrow, open) => {
  const isOpen = (conditions: string) => whyOpen(rule(conditions, 'read:*', { issuer })) !== undefined;
  expect([...narrow, ...open].filter(isOpen)).toEqual(open);
});

test('plain HTTP is secure only on loopback', () => {
  const secure = ['https://a.invalid', 'http://localhost:1', 'http://127.0.0.2', 'http://[::1]'];
  const others = ['http://a.invalid', 'http://127.0.0.1.a.invalid', 'http://0.0.0.0', 'ftp://localhost'];
  expect([...secure, ...others].filter((url) => isSecure(new URL(url)))).toEqual(secure);
});

test('a JWT is found as the password, the user name or a bearer token, and nothing else is one', () => {
  const encode = (json: string) => Buffer.from(json).toString('base64url');
  const jwt = `${encode('{"alg":"ES256"}')}.${encode(JSON.stringify(OURS))}.c2ln`;
  for (const presented of [`a.b:${jwt}`, `${jwt}:`, `Bearer ${jwt}`, `x:'${jwt}'\n`])
    expect(findJwts(presented)).toEqual([{ text: jwt, claims: OURS }]);
  const long = 'a'.repeat(50);
  for (const presented of ['', long, `${long}.${long}.${long}`, `${long}.${encode('[]')}.x`, `${long}..`])
    expect(findJwts(presented)).toEqual([]);
});

const VALID = `--issuer ${OURS.iss} --audience us`;

test.each([
  [`ci read:* ${VALID}`, 'would admit everyone'],
  [`ci read:* ${VALID} --claim sub=*`, 'or give --allow-any-subject'],
  [`ci read:* ${VALID} --claim sub=`, 'Use KEY=PATTERN'],
  [`ci read:* ${VALID} --claim a=1 b=2`, 'a --claim of its own'],
  [`ci read:* ${VALID} --claim a=1 --claim a=2`, 'one pattern for a claim'],
  [`ci read:* ${VALID} --claim a=1 --audience them`, 'only one'],
  [`ci read:* ${VALID} --claim a=1 --grace 2d`, 'at most 1d'],
  [`read:a read:b ${VALID} --claim a=1`, 'start with a name'],
  [`ci write:{owner}-* ${VALID} --claim a=1`, 'one value would cover others'],
  [`ci write:\${repository} ${VALID} --claim a=1`, 'is not a grant'],
  [`ci {scope}:a ${VALID} --claim a=1`, 'is not a grant'],
  [`ci write:{} ${VALID} --claim a=1`, 'is not a grant'],
  ['ci read:* --issuer http://issuer.invalid --audience us --claim a=1', 'Use an https:// URL'],
  [`ci read:* --issuer ${OURS.iss}/.well-known/openid-configuration --audience us`, 'Leave out'],
  [`ci read:* --issuer ${OURS.iss} --audience * --claim a=1`, 'Use exact text'],
])('"oidc add %s" is refused before anything is stored', async (args, cause) => {
  const data = sandbox().path('data');
  const program = new Command().exitOverride().configureOutput({ writeErr: () => {} });
  addOidc(program);
  const adding = program.parseAsync(['oidc', 'add', ...args.split(' '), '--data', data], { from: 'user' });
  await expect(adding).rejects.toThrow(cause);
  expect(existsSync(data)).toBe(false);
});
