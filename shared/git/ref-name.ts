import type { ByteString } from '../bytes.ts';

/** A full ref name such as `refs/heads/main`, or `HEAD`. */
export type RefName = ByteString;

export const BRANCHES = 'refs/heads/';
export const TAGS = 'refs/tags/';

/** Names must fit a reftable block with room to spare. */
export const MAX_REF_NAME_BYTES = 1024;

// eslint-disable-next-line no-control-regex -- Git forbids control bytes in names
const FORBIDDEN = /[\x00-\x20\x7f~^:?*[\\]|\.\.|@\{|\/\/|\/\.|\.lock(\/|$)|[./]$/;

/** Whether `name` is under `refs/<kind>/` and passes the rules of `git check-ref-format`. */
export function isValidRefName(name: RefName): boolean {
  return /^refs\/[^/]+\//.test(name) && name.length <= MAX_REF_NAME_BYTES && !FORBIDDEN.test(name);
}

/** The full names that a short one may stand for, best first. */
export function expansions(name: ByteString): RefName[] {
  const prefixes = ['', 'refs/', TAGS, BRANCHES, 'refs/remotes/'];
  return [...prefixes.map((prefix) => prefix + name), `refs/remotes/${name}/HEAD`];
}
