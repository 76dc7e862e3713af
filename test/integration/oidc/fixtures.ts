import { addRule } from '../../../server/service/access/oidc/rules.ts';
import { AUDIENCE } from '../../support/oidc-provider.ts';

export const REFS = '/team/project.git/info/refs?service=git-upload-pack';

/** Stores a rule for the provider's JWTs, and returns its id. */
export function allow(meta, { issuer }, grants: string, claims = { sub: 'job' }, more = {}) {
  const conditions = Object.entries(claims).map(([claim, pattern]) => ({ claim, pattern }));
  const rule = { name: 'ci', issuer, audience: AUDIENCE, conditions, graceSeconds: 0 };
  return addRule(meta, { ...rule, grants: grants.split(' '), ...more });
}

export function withPassword(url: string, password: string) {
  return url.replace('//', `//oidc:${password}@`);
}

/** The status, and the body of a refusal. */
export async function ask({ url }, jwt?: string, path = REFS) {
  const response = await fetch(url + path, { headers: jwt ? { authorization: `Bearer ${jwt}` } : {} });
  const body = await response.text();
  return response.ok ? String(response.status) : `${response.status} ${body.trim()}`;
}
