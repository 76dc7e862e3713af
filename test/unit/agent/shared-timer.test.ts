import { expect, onTestFinished, test, vi } from 'vitest';
import { every } from '../../../agent/remote/shared-timer.ts';

test('listeners share one timer, which lasts until the last has left, however often one leaves', () => {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const calls = [];
  const [stopA, stopB] = ['a', 'b'].map((name) => every(100, () => calls.push(name)));
  expect(vi.getTimerCount()).toBe(1);
  vi.advanceTimersByTime(100);
  stopA();
  vi.advanceTimersByTime(100);
  stopB();
  expect(vi.getTimerCount()).toBe(0);
  every(100, () => calls.push('c'));
  stopB();
  vi.advanceTimersByTime(100);
  expect(calls).toEqual(['a', 'b', 'b', 'c']);
});
