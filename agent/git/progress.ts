import type { Progress } from '../client/api.ts';

/** The counted phases in a piece of git's standard error, such as `Receiving objects:  50% (1/2)`. */
export function parseProgress(stderr: string): Progress[] {
  const matches = [...stderr.matchAll(/([A-Z][a-z]+ [a-z]+): +\d+% \((\d+)\/(\d+)\)/g)];
  return matches.map(([, phase, done, total]) => ({ phase, done: Number(done), total: Number(total) }));
}
