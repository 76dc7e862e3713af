import type { Sample } from '../client/health-api.ts';

export const MAX_SAMPLES = 60;

/** Appends a measurement that was just made, and drops the oldest if there are too many. No value means no answer. */
export function addSample(samples: Sample[], value: number | undefined): void {
  const rounded = value === undefined ? undefined : Math.round(value * 100) / 100;
  if (samples.push({ at: Date.now(), value: rounded }) > MAX_SAMPLES) samples.shift();
}
