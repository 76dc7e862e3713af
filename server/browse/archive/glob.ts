// Git's wildcard patterns. A match takes time in proportion to the pattern's length times the text's, whatever they are.
import type { ByteString } from '../../../shared/bytes.ts';

const SLASH = 0x2f;
const CLASSES: Partial<Record<string, RegExp>> = {
  alnum: /[0-9A-Za-z]/,
  alpha: /[A-Za-z]/,
  blank: /[ \t]/,
  cntrl: /[^ -~\x80-\xff]/,
  digit: /\d/,
  graph: /[!-~]/,
  lower: /[a-z]/,
  print: /[ -~]/,
  punct: /[!-/:-@[-`{-~]/,
  space: /[ \t\r\n]/,
  upper: /[A-Z]/,
  xdigit: /[0-9A-Fa-f]/,
};

/** One byte, one of a set of bytes, any bytes but slashes, any bytes, or any number of folders with their slashes. */
type Token = number | ((byte: number) => boolean) | 'name' | 'anything' | 'folders';

export type Matcher = (text: ByteString) => boolean;

/** The part of a pattern before its first wildcard. */
export function literalStart(pattern: ByteString): ByteString {
  return pattern.split(/[*?[\\]/, 1)[0];
}

/** With `byFolder`, only `**` matches a slash. A malformed pattern matches nothing. */
export function compileGlob(pattern: ByteString, { byFolder }: { byFolder: boolean }): Matcher {
  const start = literalStart(pattern);
  if (start === pattern) return (text) => text === pattern;
  const end = pattern.slice(1);
  if (pattern[0] === '*' && literalStart(end) === end)
    return (text) =>
      text.endsWith(end) && !(byFolder && text.slice(0, text.length - end.length).includes('/'));
  return (text) => {
    // Tokens take far more memory than their pattern, so they are not kept.
    const tokens = text.startsWith(start) && tokenize(pattern, start.length, byFolder);
    return tokens ? matches(tokens, text.slice(start.length)) : false;
  };
}

function tokenize(pattern: ByteString, from: number, byFolder: boolean): Token[] | undefined {
  const tokens: Token[] = [];
  const one =
    (has: (byte: number) => boolean): Token =>
    (byte) =>
      has(byte) && !(byFolder && byte === SLASH);
  for (let at = from; at < pattern.length; at++) {
    if (pattern[at] === '*') {
      const first = at;
      while (pattern[at + 1] === '*') at++;
      const startsName = at > first && (first === 0 || pattern[first - 1] === '/');
      if (!byFolder || (startsName && at + 1 === pattern.length)) tokens.push('anything');
      else if (startsName && pattern[at + 1] === '/') {
        tokens.push('folders');
        at++;
      } else tokens.push('name');
    } else if (pattern[at] === '?') {
      tokens.push(one(() => true));
    } else if (pattern[at] === '[') {
      const set = parseSet(pattern, at + 1);
      if (!set) return undefined;
      tokens.push(one(set.has));
      at = set.end;
    } else {
      if (pattern[at] === '\\' && ++at === pattern.length) return undefined;
      tokens.push(pattern.charCodeAt(at));
    }
  }
  return tokens;
}

/** Parses what follows a `[`. `end` is the place of its `]`. */
function parseSet(
  pattern: ByteString,
  start: number,
): { has: (byte: number) => boolean; end: number } | undefined {
  const isNegated = pattern[start] === '!' || pattern[start] === '^';
  const first = start + Number(isNegated);
  const members = new Uint8Array(256);
  let previous: number | undefined;
  for (let at = first; at < pattern.length; at++) {
    if (pattern[at] === ']' && at > first)
      return { has: (byte) => (members[byte] === 1) !== isNegated, end: at };
    const className = pattern[at] === '[' ? /^\[:([^\]]*):\]/.exec(pattern.slice(at))?.[1] : undefined;
    if (className !== undefined) {
      if (!Object.hasOwn(CLASSES, className)) return undefined;
      for (let byte = 0; byte < 128; byte++)
        if (CLASSES[className]!.test(String.fromCharCode(byte))) members[byte] = 1;
      at += className.length + 3;
      previous = undefined;
    } else if (pattern[at] === '-' && previous !== undefined && pattern[at + 1] !== ']') {
      at += pattern[at + 1] === '\\' ? 2 : 1;
      members.fill(1, previous, pattern.charCodeAt(at) + 1);
      previous = undefined;
    } else {
      if (pattern[at] === '\\') at++;
      previous = pattern.charCodeAt(at);
      members[previous] = 1;
    }
  }
  return undefined;
}

function matches(tokens: Token[], text: ByteString): boolean {
  // For each length, whether the tokens so far match that much of the text.
  const reached = new Array<boolean>(text.length + 1).fill(false);
  reached[0] = true;
  for (const token of tokens) {
    if (typeof token === 'string') {
      let isOpen = false;
      for (let at = 0; at < text.length; at++) {
        const isSlash = text.charCodeAt(at) === SLASH;
        isOpen = (isOpen || reached[at]) && !(token === 'name' && isSlash);
        reached[at + 1] ||= isOpen && (token !== 'folders' || isSlash);
      }
    } else {
      for (let at = text.length - 1; at >= 0; at--) {
        const byte = text.charCodeAt(at);
        reached[at + 1] = reached[at] && (typeof token === 'number' ? token === byte : token(byte));
      }
      reached[0] = false;
      if (!reached.includes(true)) return false;
    }
  }
  return reached[text.length];
}
