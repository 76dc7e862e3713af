import fc from 'fast-check';
import { expect, test } from 'vitest';
import { plainText, plainLines, sentence } from '../../../extension/ui/text.ts';

const texts = (...units: string[]) => fc.string({ unit: fc.constantFrom(...units) });

test('plain text holds no icon, link, line break or change of direction', () => {
  const property = fc.property(texts(...'$()[]\\a \n\r\u202e', 'command:x'), (text) => {
    expect(plainText(text)).not.toMatch(/\$\(|\]\(|[\n\r\u202e]/);
    expect(plainLines(text)).not.toMatch(/\$\(|\]\(|[\r\u202e]/);
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});

test('plain text reads as it was written', () => {
  const property = fc.property(texts(...'$()[]\\aé *<'), (text) => {
    expect(plainText(text).replaceAll('\u200b', '')).toBe(text);
  });
  fc.assert(property, { seed: 1 });
});

test('a sentence leaves a leading URL or path alone', () => {
  expect(['cannot go', 'http://host/a refused', '/a is gone.'].map(sentence)).toEqual([
    'Cannot go.',
    'http://host/a refused.',
    '/a is gone.',
  ]);
});
