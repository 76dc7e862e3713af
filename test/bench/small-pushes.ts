import assert from 'node:assert/strict';
import { BranchWriter, defaultBranch } from './branch-writer.ts';
import { contest } from './contest.ts';
import { checkPacks } from './pack-check.ts';
import type { Row } from './report.ts';
import { advertisement, fetchOverHttp, listOverHttp, packIn } from './smart-http.ts';
import type { Side, Stage } from './stage.ts';

const CLIENTS = 32;
const PUSHES_EACH = 5;

let rows = 0;

/** Each client pushes to a branch of its own, and waits for the answer before it pushes again. */
export async function smallPushRate(stage: Stage, work: string, { listsFirst = false } = {}): Promise<Row[]> {
  const start = await defaultBranch(stage.box);
  const prefix = `refs/heads/writers-${++rows}/`;
  const writers = Array.from({ length: CLIENTS }, (_, at) => new BranchWriter(`${prefix}${at}`, start));
  // Both servers get the same commits, git first.
  let pushes: ((url: string) => Promise<void>)[][];
  return contest(stage, work, CLIENTS, (side: Side) => {
    if (side === stage.git)
      pushes = writers.map((writer) => Array.from({ length: PUSHES_EACH }, () => writer.commit()));
    const url = side.near();
    return {
      weight: PUSHES_EACH,
      requests: pushes.map((own) => async () => {
        for (const push of own) {
          if (listsFirst) await advertisement(url, 'git-receive-pack');
          await push(url);
        }
      }),
      async check() {
        const listed = Buffer.concat(await listOverHttp(url, [prefix]));
        for (const { ref, tip } of writers) assert(listed.includes(`${tip} ${ref}\n`), ref);
        const wants = writers.map(({ tip }) => `want ${tip}`);
        const pack = packIn(await fetchOverHttp(url, [...wants, `have ${start.tip}`]));
        await checkPacks(stage.box, { want: writers.map(({ tip }) => tip).join('\n'), have: start.tip }, [
          pack,
        ]);
      },
    };
  });
}

export async function smallPushes(stage: Stage): Promise<Row[]> {
  return [
    ...(await smallPushRate(stage, `Small durable pushes from ${CLIENTS} clients`)),
    ...(await smallPushRate(stage, 'The same, each listing the refs first', { listsFirst: true })),
  ];
}
