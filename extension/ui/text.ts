import { printable } from '../../shared/bytes.ts';

const ZERO_WIDTH_SPACE = '\u200b';

/**
 * Makes text one line that the editor shows literally. The editor would draw `$(name)` as an icon, and
 * `[label](command:…)` as a link, so an invisible character goes before those brackets.
 */
export function plainText(text: string): string {
  return printable(text.replace(/\s*\n\s*/g, ' ')).replace(/([$\]])\(/g, `$1${ZERO_WIDTH_SPACE}(`);
}

/** Like `plainText`, for a tooltip or the detail of a dialog. */
export function plainLines(text: string): string {
  return text
    .split(/\r?\n/)
    .map((line) => plainText(line.replaceAll('\t', '    ')))
    .join('\n');
}

/** Joins the parts that are present. */
export function joined(separator: string, ...parts: (string | false | 0 | undefined)[]): string {
  return parts.filter(Boolean).join(separator);
}

/** Turns one of the agent's messages, which are written for a terminal, into a sentence. */
export function sentence(message: string): string {
  return message
    .replace(/^[a-z]+(?= )/, (word) => word[0].toUpperCase() + word.slice(1))
    .replace(/(?<![.?!])$/, '.');
}

/** Gives the time of day, with the date unless it is today. Unlike "5 minutes ago", it stays true without a timer. */
export function formatTime(time: number): string {
  const date = new Date(time);
  const today = date.toDateString() === new Date().toDateString();
  return date.toLocaleString(undefined, { dateStyle: today ? undefined : 'medium', timeStyle: 'short' });
}

export function shortId(id: string): string {
  return id.slice(0, 8);
}

export function capitalized(text: string): string {
  return text.replace(/^./, (first) => first.toUpperCase());
}

/** Such as "a", "a and b", or "a, b and 3 more". */
export function namedFew(names: string[]): string {
  if (names.length <= 2) return names.join(' and ');
  return `${names[0]}, ${names[1]} and ${names.length === 3 ? names[2] : `${names.length - 2} more`}`;
}
