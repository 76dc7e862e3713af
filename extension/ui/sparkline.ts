import type { Sample } from '../../agent/client/index.ts';

const BARS = '▁▂▃▄▅▆▇█';
export const NO_ANSWER = '×';

/**
 * Draws samples as at most `width` bars, oldest first, on a scale from zero. A bar that stands for several samples
 * shows the worst of them, so that no peak or outage is hidden.
 */
export function sparkline(samples: Sample[], width: number): string {
  const values = samples.map(({ value }) => value ?? Infinity);
  const top = Math.max(0, ...values.filter(Number.isFinite));
  const length = Math.min(width, values.length);
  const start = (bar: number): number => Math.floor((bar * values.length) / length);
  return Array.from({ length }, (_, bar) => {
    const worst = Math.max(...values.slice(start(bar), start(bar + 1)));
    return worst === Infinity ? NO_ANSWER : BARS[Math.ceil((worst / (top || 1)) * (BARS.length - 1))];
  }).join('');
}

/** The minimum, median and maximum of the samples that have a value. */
export function summarize(samples: Sample[]): Record<'min' | 'median' | 'max', number> | undefined {
  const sorted = samples.flatMap(({ value }) => value ?? []).sort((a, b) => a - b);
  if (sorted.length === 0) return undefined;
  const middle = (sorted.length - 1) / 2;
  const median = (sorted[Math.floor(middle)] + sorted[Math.ceil(middle)]) / 2;
  return { min: sorted[0], median, max: sorted.at(-1)! };
}
