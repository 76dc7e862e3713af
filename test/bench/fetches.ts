import { TEMPLATES, type Developer } from './developer.ts';
import { inTurns, printHeading, printRow } from './report.ts';
import { ROUND_TRIP_MS, type Stage } from './stage.ts';

export async function fetches(
  { box, runs, dht, branch, git, node, verify, discard }: Stage,
  { tip, old, copy }: Developer,
) {
  for (const [template, description] of Object.entries(TEMPLATES)) {
    const fetch = (server, url: string, prepare?: () => Promise<unknown>) => async () => {
      await copy(template, url);
      await prepare?.();
      const sample = await server.measure(() => box.git('work', 'fetch', '-q'));
      await verify('work', `origin/${branch}`, tip, old);
      await discard('work');
      return sample;
    };
    const prefetch = () => dht('work', 'register').then(() => dht('work', 'prefetch'));
    const helper = `dht::${node.far()}`;

    const of = await inTurns(runs, {
      git: fetch(git, git.far()),
      gitPrefetched: fetch(git, git.far(), () => box.git('work', 'fetch', '-q', '--prefetch', '--no-tags')),
      prefetched: fetch(node, helper, prefetch),
      prefetchedOverHttp: fetch(node, node.far(), prefetch),
      unprefetched: fetch(node, helper, () => box.git('work', 'ls-remote', 'origin', 'HEAD')),
      stock: fetch(node, node.far()),
      // Another remote of the same URL keeps the connection open, as it is when a push arrives.
      async background() {
        await copy(template, node.far());
        await box.git('.', 'init', '-q', 'idle');
        await box.git('idle', 'remote', 'add', '-t', 'no-such-branch', 'origin', node.far());
        await dht('idle', 'register');
        const sample = await node.measure(async () => {
          await dht('work', 'register');
          const ref = `refs/prefetch/remotes/origin/${branch}`;
          for (
            let tries = 0;
            tries < 2000 && (await box.tryGit('work', ['rev-parse', '--verify', ref])).status;
          )
            tries++;
        });
        await verify('work', `refs/prefetch/remotes/origin/${branch}`, tip, old);
        await Promise.all(['work', 'idle'].map(discard));
        return sample;
      },
    });
    const time = (work: string, ours, theirs) =>
      printRow(work, 's', of(ours, 'seconds'), of(theirs, 'seconds'));
    printHeading(`Fetch, ten merges behind, ${description}, ${ROUND_TRIP_MS} ms round trip`);
    printRow("The agent's fetch", 'round trips', of('background', 'roundTrips'), of('git', 'roundTrips'));
    printRow('Its download', 'bytes', of('background', 'down'), of('git', 'down'));
    printRow('Its upload', 'bytes', of('background', 'up'), of('git', 'up'));
    time('`git fetch` by `dht::`, prefetched', 'prefetched', 'git');
    time('The same, against git that has prefetched', 'prefetched', 'gitPrefetched');
    time('`git fetch` over HTTP, prefetched', 'prefetchedOverHttp', 'git');
    time('`git fetch` by `dht::`, not prefetched', 'unprefetched', 'git');
    time('`git fetch` over HTTP, no agent', 'stock', 'git');
  }
}
