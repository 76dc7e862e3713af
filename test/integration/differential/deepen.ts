// Git's server has counted `--deepen` from the nearest shallow commit since version 2.54, and has left a history
// alone that reaches no shallow commit since the version after. An older server is no oracle for `--deepen`, so
// tests ask it for the absolute depth that is right.
import { execFileSync } from 'node:child_process';

const [major, minor] = /(\d+)\.(\d+)/
  .exec(execFileSync('git', ['version'], { encoding: 'utf8' }))!
  .slice(1)
  .map(Number);

export const GIT_DEEPENS_CORRECTLY = major > 2 || minor >= 55;

/** The wants of the first fetch request in the output of GIT_TRACE_PACKET. */
export function firstWants(trace: string) {
  const sent = [...trace.matchAll(/ fetch(?:-pack)?> (.*)/g)].map(([, line]) => line);
  const wants = sent.slice(sent.findIndex((line) => line.startsWith('want ')));
  const end = wants.findIndex((line) => !line.startsWith('want '));
  return wants.slice(0, end).map((line) => line.split(' ')[1]);
}

/** The flags that have the effect of `--deepen=steps` on a fetch of the commits `tips`. */
export function absoluteDepth(
  steps: number,
  tips: string[],
  shallows: string[],
  parents: (commit: string) => string[],
) {
  for (let level = tips, depth = 1; level.length > 0; depth++) {
    if (level.some((commit) => shallows.includes(commit))) return [`--depth=${depth + steps}`];
    level = [...new Set(level.flatMap(parents))];
  }
  return [];
}
