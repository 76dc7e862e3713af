// Times whole fetches as git makes them: the capabilities, the ref listing and the pack. Then it checks each answer.
import assert from 'node:assert/strict';
import { argumentsOf, type Range } from './pack-check.ts';
import { partsOf, prebuild, RawClient, type Body, type Load, type Request } from './raw-client.ts';
import type { Server, Servers } from './servers.ts';
import { fetchRequest, listRequest, packIn } from './smart-http.ts';
import { SERVED } from './stage.ts';

const PREFIXES = ['HEAD', 'refs/heads/', 'refs/tags/'];

let client: RawClient | undefined;

const textOf = (body: Body) => Buffer.concat(partsOf(body)).toString();

/** Requires a listing to have the branches and tags that the served repository has now. */
async function checkListings({ box }: Servers, listings: Set<Body>) {
  const expected = await box.git(
    SERVED,
    'for-each-ref',
    '--format=%(objectname) %(refname)',
    ...PREFIXES.slice(1),
  );
  for (const text of new Set([...listings].map(textOf)))
    assert.equal(text.match(/[0-9a-f]{40} refs\/[^ \n]+/g)?.join('\n'), expected);
}

/** Has the clients fetch the ranges in order. The caller ends the checks of a row with `servers.check.finish`. */
export async function timeFetches(
  servers: Servers,
  { url, cpu }: Server,
  ranges: Range[],
  load: Omit<Load, 'operations'> = { clients: 1 },
) {
  const uploadPack = `${url}/git-upload-pack`;
  const opening = [
    prebuild(`${url}/info/refs?service=git-upload-pack`),
    prebuild(uploadPack, listRequest(PREFIXES)),
  ];
  const built = new Map<Range, Request[]>();
  for (const range of new Set(ranges))
    built.set(range, [...opening, prebuild(uploadPack, fetchRequest(argumentsOf(range)))]);
  const operations = ranges.map((range) => built.get(range)!);

  client ??= new RawClient();
  const before = cpu();
  const { answers, seconds, cpuSeconds } = await client.run(url, { ...load, operations });
  const serverSeconds = cpu() - before;

  for (const body of new Set(answers.map(([capabilities]) => capabilities)))
    assert.match(textOf(body), /version 2\n[^]*ls-refs[^]*fetch/);
  await checkListings(servers, new Set(answers.map(([, listing]) => listing)));
  await servers.check.expect(new Set(ranges.slice(0, answers.length)));
  const sizes = new Map<Body, number>();
  const checked = new Set<string>();
  let bytes = 0;
  for (const [at, [, , body]] of answers.entries()) {
    if (!sizes.has(body)) {
      const pack = packIn(partsOf(body));
      const key = `${argumentsOf(ranges[at])} ${pack.toString('hex', pack.length - 20)}`;
      if (!checked.has(key)) await servers.check.add(ranges[at], pack);
      checked.add(key);
      sizes.set(body, pack.length);
    }
    bytes += sizes.get(body)!;
  }

  const count = answers.length;
  return {
    count,
    ms: seconds * 1000,
    rate: count / seconds,
    serverMs: (serverSeconds * 1000) / count,
    clientPercent: (100 * cpuSeconds) / seconds,
    bytes: Math.round(bytes / count),
  };
}

export type Sample = Awaited<ReturnType<typeof timeFetches>>;
