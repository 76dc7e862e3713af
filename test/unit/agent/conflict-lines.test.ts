import { expect, test } from 'vitest';
import { conflictsIn } from '../../../agent/inspect/forecast/conflict-lines.ts';

test.each([
  ['after lines that the other side has added', 'abcMd', 'abXYcMd', 5, 6, 3, 4],
  ['after lines that it has removed', 'abcMd', 'aMd', 1, 2, 3, 4],
  ['with no lines on my side', 'abcd', 'Xabcd', 3, 3, 2, 2],
  ['where the other side has added the same lines before it', 'aMNb', 'MaMNMNb', 2, 4, 1, 3],
  ['although a longer alignment passes through it', 'pqMrs', 'MrspqM', 0, 1, 2, 3],
])('a conflict is placed in my own file %s', (_, file, merged, start, end, first, last) => {
  const resolution = { lines: [...merged], conflicts: [{ start, end }] };
  expect(conflictsIn([...file], resolution)).toEqual([{ start: first, end: last }]);
});
