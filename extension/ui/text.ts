import { printable } from '../../shared/bytes.ts';

const ZERO_WIDTH_SPACE = '\u200b';

/**
 * One line that the editor shows as it is. Even in plain strings it would draw `$(name)` as an icon, and
 * `[label](command:…)` as a link, so an invisible character goes before those brackets.
 */
export function plain(text: string): string {
  return printable(text.replace(/\s*\n\s*/g, ' ')).replace(/([$\]])\(/g, `$1${ZERO_WIDTH_SPACE}(`);
}

/** Like `plain`, for a tooltip or the detail of a dialog. */
export function plainLines(text: string): string {
  return text
    .split(/\r?\n/)
    .map((line) => plain(line.replaceAll('\t', '    ')))
    .join('\n');
}

/** One of the agent's messages, which are written for a terminal, as a sentence. */
export function sentence(message: string): string {
  return message
    .replace(/^[a-z]+(?= )/, (word) => word[0].toUpperCase() + word.slice(1))
    .replace(/(?<![.?!])$/, '.');
}

/** The time of day for today, else the date too. Unlike "5 minutes ago", it stays true without a timer. */
export function when(time: number): string {
  const date = new Date(time);
  const today = date.toDateString() === new Date().toDateString();
  return date.toLocaleString(undefined, { dateStyle: today ? undefined : 'medium', timeStyle: 'short' });
}

export function shortId(id: string): string {
  return id.slice(0, 8);
}
