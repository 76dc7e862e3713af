/** Given the lengths of consecutive parts, returns where each starts, and then where the last ends. */
export function runningTotals(lengths: readonly number[]): Uint32Array {
  const totals = new Uint32Array(lengths.length + 1);
  for (let i = 0; i < lengths.length; i++) totals[i + 1] = totals[i] + lengths[i];
  return totals;
}

/** Returns the last index in the sorted `starts` whose value is at most `value`. */
export function lastAtMost(starts: ArrayLike<number>, value: number): number {
  let low = 0;
  for (let high = starts.length - 1; low < high;) {
    const middle = (low + high + 1) >>> 1;
    if (starts[middle] <= value) low = middle;
    else high = middle - 1;
  }
  return low;
}
