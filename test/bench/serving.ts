// How many fetches a server answers in a second.
import assert from 'node:assert/strict';
import { contest } from './contest.ts';
import { argumentsOf, checkPacks, type Range } from './pack-check.ts';
import { inTurns, timed, type Row } from './report.ts';
import { advertisement, fetchOverHttp, listOverHttp, packIn, type Answer } from './smart-http.ts';
import { SERVED, type Side, type Stage } from './stage.ts';

const STORM_CLIENTS = 50;
const MERGES_BEHIND = 10;
const CLIENTS = 4;
const DISTINCT_FETCHES = 20;
const SHALLOW_CLONES = 8;
/** Older history, fetched from the node first, so that its code is compiled as that of a running server is. */
const WARM_UP = { fetches: 40, repeats: 25 };

export async function serving(stage: Stage): Promise<Row[]> {
  const { box, runs, git, node, branch } = stage;
  const count = (runs + 1) * (DISTINCT_FETCHES + 1) * MERGES_BEHIND + 100 + WARM_UP.fetches;
  const line = (await box.git(SERVED, 'rev-list', '--first-parent', `-${count}`, 'HEAD')).split('\n');
  assert.equal(line.length, count, `the default branch needs ${count} commits in a row`);
  const behind = (tip: number, merges: number): Range => ({ want: line[tip], have: line[tip + merges] });

  const bytes = new Map<Side, number[]>([git, node].map((side) => [side, []]));
  const rooms: Buffer[] = [];
  const round = (side: Side, ranges: Range[], before?: () => Promise<unknown>) => ({
    requests: ranges.map((range, at) => async () => {
      await before?.();
      return fetchOverHttp(side.near(), argumentsOf(range), rooms[at]);
    }),
    async check(answers: Answer[]) {
      const packs = answers.map(packIn);
      for (const [at, { length }] of packs.entries())
        if (!(rooms[at]?.length > length)) rooms[at] = Buffer.alloc(2 * length, 1);
      bytes.get(side)!.push(Math.round(packs.reduce((sum, pack) => sum + pack.length, 0) / packs.length));
      for (const range of new Set(ranges)) {
        await checkPacks(
          box,
          range,
          packs.filter((_, at) => ranges[at] === range),
        );
      }
    },
  });
  /** The two requests with which git begins a fetch or a clone. */
  const listRefs = (side: Side) => async () => {
    await advertisement(side.near(), 'git-upload-pack');
    const refs = await listOverHttp(side.near(), ['HEAD', 'refs/heads/', 'refs/tags/']);
    assert(Buffer.concat(refs).includes(`${line[0]} refs/heads/${branch}\n`));
  };
  const sizes = (): Row => ['Its packs', 'bytes', bytes.get(node)!.splice(0), bytes.get(git)!.splice(0)];
  const times = <T>(length: number, item: (at: number) => T) => Array.from({ length }, (_, at) => item(at));

  for (let at = 0; at < WARM_UP.fetches; at++) {
    const args = argumentsOf(behind(count - 1 - MERGES_BEHIND - at, MERGES_BEHIND));
    await Promise.all(times(WARM_UP.repeats, () => fetchOverHttp(node.near(), args)));
  }

  // No two runs or rows ask the same question, so each has to compute its answers.
  const rows: Row[] = [];
  const add = async (...row: Parameters<typeof contest<Answer>>) =>
    rows.push(...(await contest(...row)), sizes());
  await add(stage, `${STORM_CLIENTS} clients ask for the same fetch`, STORM_CLIENTS, (side, run) =>
    round(side, Array(STORM_CLIENTS).fill(behind(run, MERGES_BEHIND))),
  );
  await add(stage, 'The same, each listing the refs first', STORM_CLIENTS, (side, run) =>
    round(side, Array(STORM_CLIENTS).fill(behind(runs + 1 + run, MERGES_BEHIND)), listRefs(side)),
  );
  await add(stage, 'Fetches of one tip, each from a different commit', CLIENTS, (side, run) =>
    round(
      side,
      times(DISTINCT_FETCHES, (at) => behind(2 * (runs + 1) + run, at + 1)),
    ),
  );
  await add(stage, 'Fetches that have no commit in common', CLIENTS, (side, run) =>
    round(
      side,
      times(DISTINCT_FETCHES, (at) =>
        behind(100 + (run * DISTINCT_FETCHES + at) * MERGES_BEHIND, MERGES_BEHIND),
      ),
    ),
  );
  await add(stage, '`--depth 1` clones of one tip, each listing the refs first', CLIENTS, (side) =>
    round(side, Array(SHALLOW_CLONES).fill({ want: line[0] }), listRefs(side)),
  );

  const first = (side: Side) => async (run: number) => {
    const { requests, check } = round(side, [{ want: line[1 + run] }]);
    let answer: Answer;
    const seconds = await timed(async () => (answer = await requests[0]()));
    await check([answer!]);
    return { seconds };
  };
  const of = await inTurns(runs, { git: first(git), ours: first(node) });
  return [...rows, ['The first of them for a new tip', 's', of('ours', 'seconds'), of('git', 'seconds')]];
}
