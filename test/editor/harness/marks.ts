import type { Editor } from './editor.ts';

/** The numbers of the visible lines that have a conflict's mark in the gutter. */
export function markedLines({ page }: Editor) {
  return page.evaluate(() => {
    const top = (element: Element) => Math.round(element.getBoundingClientRect().top);
    const marks = [...document.querySelectorAll('.glyph-margin-widgets > *')]
      .filter((glyph) => getComputedStyle(glyph).backgroundImage.includes('conflict-'))
      .map(top);
    return [...document.querySelectorAll('.editor-instance .line-numbers')]
      .filter((number) => marks.includes(top(number)))
      .map((number) => Number(number.textContent))
      .sort((a, b) => a - b);
  });
}

/** A visible line of the active text editor, by its whole text. */
export function lineOf({ page }: Editor, text: string) {
  const pattern = text
    .trim()
    .replace(/[^\w ]/g, '\\$&')
    .replaceAll(' ', '\\s');
  return page
    .locator('.editor-instance .view-line > span', { hasText: new RegExp(`^\\s*${pattern}$`) })
    .first();
}

/** Types at the end of a line. */
export async function appendTo(editor: Editor, line: string, text: string) {
  await lineOf(editor, line).click();
  await editor.page.keyboard.press('End');
  await editor.page.keyboard.type(text);
}
