import { DhtError } from '../../shared/errors.ts';
import { Random } from '../support/random.ts';
import { mutate } from './mutate.ts';

/** No sample is a hundredth of this. */
const MAX_ALLOCATED_BYTES = 128 * 2 ** 20;

export interface Target {
  /** Valid inputs. */
  samples: Buffer[];
  /** Throws a DhtError, or asserts that the result is right. */
  check(input: Buffer, sample: number): unknown;
}

/** Runs the case that `seed` names, and says how it ended. Any other outcome is thrown. */
export async function runCase({ samples, check }: Target, seed: string) {
  const random = new Random(seed);
  const sample = random.below(samples.length);
  const input = mutate(samples[sample], random);
  const before = process.memoryUsage().arrayBuffers;
  let outcome: 'accepted' | 'refused' = 'accepted';
  try {
    await check(input, sample);
  } catch (cause) {
    if (!(cause instanceof DhtError) || cause.code === 'INTERNAL')
      throw new Error(`case ${seed} failed: ${cause}`, { cause });
    outcome = 'refused';
  }
  const allocated = process.memoryUsage().arrayBuffers - before;
  if (allocated > MAX_ALLOCATED_BYTES) throw new Error(`case ${seed} allocated ${allocated} bytes`);
  return outcome;
}
