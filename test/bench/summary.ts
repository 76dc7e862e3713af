// The rows of all repositories of a corpus side by side, with the worst repository first.
import { cellsOf, figure, isRate, median, type printedTables, type Row } from './report.ts';

export interface Result {
  name: string;
  objects: number;
  tables: typeof printedTables;
}

/** Higher is worse: the ratio to the baseline, or the node's own figure in a row that has none. */
function badness([, unit, ours, git]: Row) {
  const value = median(ours) / (git ? median(git) : 1);
  return isRate(unit) ? -value : value;
}

/** Gathers the rows by table and work. A work that occurs twice in a table is two rows. */
function gather(results: Result[]) {
  const tables = new Map<string, { other: string; works: Map<string, { result: Result; row: Row }[]> }>();
  for (const result of results) {
    for (const { title, other, rows } of result.tables) {
      if (!tables.has(title)) tables.set(title, { other, works: new Map() });
      const { works } = tables.get(title)!;
      for (const [at, row] of rows.entries()) {
        const key = `${row[0]} ${rows.slice(0, at).filter(([work]) => work === row[0]).length}`;
        works.set(key, [...(works.get(key) ?? []), { result, row }]);
      }
    }
  }
  return tables;
}

export function printSummary(results: Result[]) {
  console.log('\n## Summary, with the worst repository first');
  console.log("\nThe last column divides the node's figure by its figure on the row's smallest repository.");
  for (const [title, { other, works }] of gather(results)) {
    console.log(
      `\n### ${title}\n\n| Work | Repository | Objects | Git DHT | ${other} | Ratio | To the smallest |`,
    );
    console.log(`${'| --- '.repeat(7)}|`);
    for (const entries of works.values()) {
      const [smallest] = entries.toSorted((a, b) => a.result.objects - b.result.objects);
      const ranked = entries.toSorted((a, b) => badness(b.row) - badness(a.row));
      for (const [at, { result, row }] of ranked.entries()) {
        const growth = figure(median(row[2]) / median(smallest.row[2]));
        const cells = [at ? '' : row[0], result.name, figure(result.objects), cellsOf(row), growth];
        console.log(`| ${cells.join(' | ')} |`);
      }
    }
  }
}
