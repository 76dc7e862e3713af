import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import pLimit from 'p-limit';
import { hex, raw, wireClient } from '../support/wire-client.ts';
import { BranchWriter, defaultBranch } from './branch-writer.ts';
import { checkPacks } from './pack-check.ts';
import { mebibytes, peakMebibytes } from './processes.ts';
import { inTurns, percentile99, type Row } from './report.ts';
import { fetchOverHttp, packIn } from './smart-http.ts';
import type { Stage } from './stage.ts';

const AGENTS = 1000;
/** Git has no subscriptions, so its clients are told of the push for free, and come this many at a time. */
const GIT_CLIENTS = 50;

/** Subscribers that make an agent's calls, each on a connection of its own: they hear of a push, and fetch it. */
export async function manyAgents({ box, runs, git, node, server }: Stage): Promise<Row[]> {
  const writer = new BranchWriter('refs/heads/subscribed', await defaultBranch(box));
  const before = mebibytes(server.pid!, 'VmRSS');
  const agents = [];
  while (agents.length < AGENTS) {
    const client = await wireClient(box, node.near());
    const changes = client.calls.open({ subscribe: { filters: true } })[Symbol.asyncIterator]();
    const nextRefs = async () => {
      for (;;) {
        const { refs } = (await changes.next()).value.reply;
        if (!refs.more) return refs.refs;
      }
    };
    await nextRefs();
    agents.push({ ...client, nextRefs });
  }

  let range: { want: string; have: string };
  let push: (url: string) => Promise<void>;
  const measure = (side, fetchAll: (done: (pack: Buffer) => void) => Promise<unknown>) => async () => {
    if (side === git) {
      const have = writer.tip;
      push = writer.commit();
      range = { want: writer.tip, have };
    }
    await sleep(500);
    const [packs, times] = [[] as Buffer[], [] as number[]];
    const start = performance.now();
    const memory = await peakMebibytes(side.pids, 250, () =>
      fetchAll((pack) => void (packs.push(pack), times.push(performance.now() - start))),
    );
    assert.equal(packs.length, AGENTS);
    await checkPacks(box, range, packs);
    return { latest: percentile99(times), memory };
  };
  const of = await inTurns(Math.min(runs, 3), {
    git: measure(git, async (done) => {
      await push(git.near());
      const args = [`want ${range.want}`, `have ${range.have}`];
      await pLimit(GIT_CLIENTS).map(agents, async () => done(packIn(await fetchOverHttp(git.near(), args))));
    }),
    ours: measure(node, (done) => {
      const served = agents.map(async ({ nextRefs, ask }) => {
        const [{ id }] = await nextRefs();
        assert.equal(hex(id), range.want);
        done(
          (await ask({ fetch: { wants: [id], haves: [raw(range.have)], thin: true, includeTags: true } }))
            .data,
        );
      });
      return Promise.all([push(node.near()), ...served]);
    }),
  });
  for (const { socket } of agents) socket.terminate();
  return [
    [
      'From the start of the push to the end of a fetch, 99th percentile',
      'ms',
      of('ours', 'latest'),
      of('git', 'latest'),
    ],
    ['Peak memory', 'MiB', of('ours', 'memory'), of('git', 'memory')],
    ["The node's memory before they subscribed", 'MiB', [before]],
  ];
}
