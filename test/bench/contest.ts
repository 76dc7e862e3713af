import pLimit from 'p-limit';
import { peakMebibytes } from './processes.ts';
import { inTurns, timed, type Row } from './report.ts';
import type { Side, Stage } from './stage.ts';

const MEMORY_SAMPLE_MS = 20;

/** The requests of one run against one server. */
export interface Round<Answer> {
  /** Each gives what `check` needs. */
  requests: (() => Promise<Answer>)[];
  /** What each request stands for, if it is several. */
  weight?: number;
  check(answers: Answer[]): Promise<unknown>;
}

/**
 * The rate at which each server answers `clients` clients, and its peak memory. Run 0 warms the servers up and
 * gives the memory, because sampling that takes time.
 */
export async function contest<Answer>(
  { runs, git, node }: Stage,
  work: string,
  clients: number,
  prepare: (side: Side, run: number) => Round<Answer> | Promise<Round<Answer>>,
): Promise<Row[]> {
  const variant = (side: Side) => async (run: number) => {
    const { requests, weight = 1, check } = await prepare(side, run);
    let answers: Answer[];
    const send = async () => (answers = await pLimit(clients).map(requests, (request) => request()));
    const value =
      run === 0
        ? await peakMebibytes(side.pids, MEMORY_SAMPLE_MS, send)
        : (requests.length * weight) / (await timed(send));
    await check(answers!);
    return { value };
  };
  const of = await inTurns(runs + 1, { git: variant(git), ours: variant(node) });
  const [ours, theirs] = [of('ours', 'value'), of('git', 'value')];
  return [
    [work, 'a second', ours.slice(1), theirs.slice(1)],
    ['Its peak memory', 'MiB', ours.slice(0, 1), theirs.slice(0, 1)],
  ];
}
