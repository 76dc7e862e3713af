// Parses the query strings of the read API. docs/openapi.json describes the same parameters, and a test compares the two.
import * as v from 'valibot';
import { shown, type ByteString } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { ARCHIVE_FORMATS } from '../browse/archive/archive.ts';

const MAX_LIMIT = 1000;
const MAX_PATHS = 64;

const bytes = v.string('may be given only once');
const nonEmpty = v.pipe(bytes, v.nonEmpty('is empty'));
const rev = v.optional(nonEmpty, 'HEAD');
const path = v.optional(bytes, '');
const page = v.optional(nonEmpty);
const flag = v.optional(
  v.pipe(
    v.picklist(['true', 'false'], 'must be true or false'),
    v.transform((text) => text === 'true'),
  ),
  'false',
);
const count = v.pipe(
  bytes,
  v.check(
    (text) => /^[1-9]\d*$/.test(text) && Number(text) <= MAX_LIMIT,
    `must be a number from 1 to ${MAX_LIMIT}`,
  ),
  v.transform(Number),
);
const limit = v.optional(count, String(MAX_LIMIT));
const paths = v.pipe(
  v.union([bytes, v.array(bytes)]),
  v.transform((given) => [given].flat()),
  v.maxLength(MAX_PATHS, `may be given at most ${MAX_PATHS} times`),
);

/** The parameters of each route. */
export const QUERIES = {
  refs: v.object({ prefix: path, limit, page }),
  commit: v.object({ rev }),
  log: v.object({ rev, path, limit: v.optional(count, '100'), page }),
  tree: v.object({ rev, path, recursive: flag, sizes: flag, limit, page }),
  raw: v.object({ rev, path }),
  compare: v.object({ base: v.optional(nonEmpty), rev, path, patch: flag, limit, page }),
  archive: v.object({
    rev,
    path: v.optional(paths, []),
    format: v.optional(v.picklist(ARCHIVE_FORMATS, `must be one of ${ARCHIVE_FORMATS.join(', ')}`), 'tar.gz'),
    prefix: path,
  }),
};

export type ApiRouteName = keyof typeof QUERIES;
export type Query<Name extends ApiRouteName> = v.InferOutput<(typeof QUERIES)[Name]>;

/** An unknown parameter is refused, or `ref=main` in place of `rev=main` would silently read HEAD. */
export function parseQuery<Name extends ApiRouteName>(route: Name, url: string): Query<Name> {
  const schema = QUERIES[route];
  const known = Object.keys(schema.entries);
  const given: Partial<Record<string, ByteString | ByteString[]>> = {};
  for (const pair of url
    .replace(/^[^?]*\??/, '')
    .split('&')
    .filter(Boolean)) {
    const [key] = pair.split('=', 1);
    const [name, value] = [decode(key), decode(pair.slice(key.length + 1))];
    if (!known.includes(name)) throw invalid(name, `is unknown; ${route} takes ${known.join(', ')}`);
    given[name] = given[name] === undefined ? value : [given[name], value].flat();
  }
  const result = v.safeParse(schema, given);
  if (result.success) return result.output;
  throw invalid(v.getDotPath(result.issues[0])!, result.issues[0].message);
}

/** `URLSearchParams` would replace the bytes that are not UTF-8. */
function decode(text: string): ByteString {
  return text.replace(/\+|%([0-9a-f]{2})/gi, (_, hex?: string) =>
    hex ? String.fromCharCode(Number.parseInt(hex, 16)) : ' ',
  );
}

function invalid(name: ByteString, problem: string): DhtError {
  const parameter = shown(name.slice(0, 100));
  return new DhtError('invalid-argument', `the parameter "${parameter}" ${problem}`, { parameter });
}
