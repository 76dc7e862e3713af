export function median(values: number[]) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

export function percentile99(values: number[]) {
  return values.toSorted((a, b) => a - b)[Math.ceil(values.length * 0.99) - 1];
}

export const figure = (value: number) =>
  Number.isInteger(value) || value >= 100 ? Math.round(value).toLocaleString('en') : value.toPrecision(3);

export function spread(values: number[], unit: string) {
  const [least, most] = [Math.min(...values), Math.max(...values)];
  return `${figure(median(values))} ${unit}${least === most ? '' : ` (${figure(least)} to ${figure(most)})`}`;
}

/** `git` is absent where it has nothing to compare. `peers` names the better of several, and gives the others. */
export type Row = [work: string, unit: string, ours: number[], git?: number[], peers?: string];

/** All that has been printed, for the summary. */
export const printedTables: { title: string; other: string; rows: Row[] }[] = [];

export function printHeading(title: string, other = 'git', own = 'Git DHT') {
  printedTables.push({ title, other, rows: [] });
  console.log(`\n### ${title}\n\n| Work | ${own} | ${other} | Ratio |\n| --- | --- | --- | --- |`);
}

/** The cells of medians, with the range of the runs, and of their ratio. */
export function cellsOf([, unit, ours, git, peers]: Row) {
  if (!git) return `${spread(ours, unit)} | |`;
  const theirs = `${spread(git, unit)}${peers ? `, ${peers}` : ''}`;
  return `${spread(ours, unit)} | ${theirs} | ${figure(median(ours) / median(git))}`;
}

export function printRow(...row: Row) {
  printedTables.at(-1)!.rows.push(row);
  console.log(`| ${row[0]} | ${cellsOf(row)} |`);
}

/** More is better of a rate, and less of all else. */
export const isRate = (unit: string) => unit === 'a second';

/** A row whose baseline is the peer with the best median. */
export function besideBest(work: string, unit: string, ours: number[], peers: Record<string, number[]>): Row {
  const ranked = Object.entries(peers).sort(
    ([, a], [, b]) => (median(a) - median(b)) * (isRate(unit) ? -1 : 1),
  );
  const [[name, best], ...others] = ranked;
  const rest = others.map(([other, values]) => `${other} ${figure(median(values))}`);
  return [work, unit, ours, best, [name, ...rest].join('; ')];
}

export function printTable(title: string, rows: Row[], other?: string) {
  printHeading(title, other);
  for (const row of rows) printRow(...row);
}

/** Takes `runs` samples of each variant, in turns, so that a change in the machine's load hits all alike. */
export async function inTurns<Name extends string, Sample>(
  runs: number,
  variants: Record<Name, (run: number) => Promise<Sample>>,
) {
  const samples = Object.fromEntries(Object.keys(variants).map((name) => [name, []]));
  for (let run = 0; run < runs; run++) {
    for (const name of Object.keys(variants)) samples[name].push(await variants[name](run));
  }
  return (name: Name, field: keyof Sample): number[] => samples[name].map((sample) => sample[field]);
}

export async function timed(work: () => Promise<unknown>) {
  const start = performance.now();
  await work();
  return (performance.now() - start) / 1000;
}
