export function median(values: number[]) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

export function percentile99(values: number[]) {
  return values.toSorted((a, b) => a - b)[Math.ceil(values.length * 0.99) - 1];
}

const figure = (value: number) =>
  Number.isInteger(value) || value >= 100 ? Math.round(value).toLocaleString('en') : value.toPrecision(3);

function summary(values: number[], unit: string) {
  const [least, most] = [Math.min(...values), Math.max(...values)];
  return `${figure(median(values))} ${unit}${least === most ? '' : ` (${figure(least)} to ${figure(most)})`}`;
}

export function printHeading(title: string, other = 'git', own = 'Git DHT') {
  console.log(`\n### ${title}\n\n| Work | ${own} | ${other} | Ratio |\n| --- | --- | --- | --- |`);
}

/** `git` is absent where it has nothing to compare. */
export type Row = [work: string, unit: string, ours: number[], git?: number[]];

/** Prints a row of medians, with the range of the runs. */
export function printRow(...[work, unit, ours, git]: Row) {
  const compared = git ? `${summary(git, unit)} | ${figure(median(ours) / median(git))}` : ' | ';
  console.log(`| ${work} | ${summary(ours, unit)} | ${compared} |`);
}

export function printTable(title: string, rows: Row[]) {
  printHeading(title);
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
