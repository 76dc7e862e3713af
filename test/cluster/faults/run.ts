import { Random } from '../../support/random.ts';
import type { Sandbox } from '../../support/sandbox.ts';
import { until, untilItWorks } from '../servers.ts';
import { chainOf } from './checker.ts';
import { httpClient } from './clients.ts';
import { injectFaults, planFaults } from './faults.ts';
import { startRig } from './rig.ts';
import { Workload } from './workload.ts';

export type Run = Awaited<ReturnType<typeof runFaults>>;

/** Lasts until both counts are reached. The seed fixes the faults and the clients' choices, but not the timing. */
export async function runFaults(box: Sandbox, size: { seed: number; operations: number; faults: number }) {
  const rig = await startRig(box);
  const urls = rig.nodes.map((node) => node.repo());
  const workload = new Workload(box, urls, size.seed);
  const { operations, initial } = workload;
  await untilItWorks(() => workload.create(), 60);
  const began = performance.now();
  await workload.start();

  const plan = planFaults(new Random(`${size.seed}/faults`), size.faults);
  const acknowledgedSince = (time: number) =>
    operations.filter(({ updates, outcome, start }) => updates && outcome === 'ok' && start > time);
  const faults = await injectFaults(rig, plan, {
    async despite() {
      const struck = performance.now();
      await until('pushes go on during a fault', () => acknowledgedSince(struck).length >= 3);
    },
    async recovered(share) {
      const healed = performance.now();
      const accepting = () => new Set(acknowledgedSince(healed).map(({ node }) => node));
      await until('every node accepts pushes again', () => accepting().size === urls.length);
      while (operations.length < share * size.operations) {
        const done = operations.length;
        await until('the clients go on', () => operations.length > done);
      }
    },
  });
  await workload.stop();
  const seconds = (performance.now() - began) / 1000;

  // The push of a client that was cut off may still be under way, so the refs must be the same before and after.
  const list = () => httpClient.list(urls[0]);
  let round = 0;
  const { final, clones } = await until('the refs are at rest', async () => {
    const final = await untilItWorks(list, 60);
    const clones = urls.map((_, at) => `clone-${round}-${at}.git`);
    round++;
    for (const [at, url] of urls.entries())
      await untilItWorks(() => box.git('.', 'clone', '-q', '--mirror', url, clones[at]), 60);
    return JSON.stringify(final) === JSON.stringify(await untilItWorks(list, 60)) && { final, clones };
  });
  return { size, seconds, faults, clones, nodes: rig.nodes, history: { initial, operations, final } };
}

export function tally<T>(items: T[], label: (item: T) => string) {
  const labels = items.map(label).sort();
  return [...new Set(labels)].map(
    (each) => `  ${each}: ${labels.lastIndexOf(each) - labels.indexOf(each) + 1}`,
  );
}

export function summarize({ size, seconds, faults, history }: Run) {
  const { operations } = history;
  const applied = new Set(Object.keys(history.initial).flatMap((ref) => [...chainOf(history, ref).keys()]));
  const slowest = operations.reduce((max, { start, end }) => Math.max(max, end - start), 0);
  return [
    `Seed ${size.seed}: ${operations.length} operations and ${faults.length} faults in ${seconds.toFixed(0)} s`,
    ...tally(operations, ({ kind, outcome, updates }) => {
      const late = outcome === 'unknown' && applied.has(updates?.[0].to);
      return `${kind}, ${outcome}${late ? ' and applied' : ''}`;
    }),
    ...tally(operations, ({ client }) => `by ${client}`),
    ...tally(faults, ({ kind }) => kind),
    `  The slowest operation took ${(slowest / 1000).toFixed(1)} s.`,
  ].join('\n');
}
