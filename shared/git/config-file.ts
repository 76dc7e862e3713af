import type { ByteString } from '../bytes.ts';

export interface Setting {
  /** Such as `submodule.NAME.url`. Only a quoted subsection keeps its case. */
  name: ByteString;
  value: ByteString | undefined;
}

const ESCAPES: Partial<Record<string, string>> = {
  '\n': '',
  t: '\t',
  b: '\b',
  n: '\n',
  '\\': '\\',
  '"': '"',
};

/** The settings of a file in Git's configuration syntax, as Git reads them: up to the first malformed line. */
export function* readSettings(data: Buffer): Generator<Setting> {
  const lines = data.toString('latin1').replaceAll('\r\n', '\n');
  const text = new Cursor(lines.replace(/^\xef\xbb\xbf/, ''));
  let section = '';
  while (!text.ended) {
    if (text.take(/[ \t\r\n]+|[#;][^\n]*/y)) continue;
    if (text.take(/\[/y)) {
      const header = readHeader(text);
      if (!header) return;
      section = `${header}.`;
      continue;
    }
    const key = text.take(/[a-z][a-z0-9-]*/iy);
    text.take(/[ \t]*/y);
    const after = text.next();
    const value = after === '=' ? readValue(text) : undefined;
    if (!key || (value === undefined && after !== '\n')) return;
    yield { name: beforeNul(section + key.toLowerCase()), value: value && beforeNul(value) };
  }
}

class Cursor {
  private at = 0;

  constructor(private readonly text: string) {}

  get ended(): boolean {
    return this.at >= this.text.length;
  }

  /** The end of the text reads as newlines. */
  next(): string {
    return this.text[this.at++] ?? '\n';
  }

  take(sticky: RegExp): string {
    sticky.lastIndex = this.at;
    const found = sticky.exec(this.text)?.[0] ?? '';
    this.at += found.length;
    return found;
  }
}

function readHeader(text: Cursor): string | undefined {
  let header = text.take(/[a-z0-9.-]*/iy).toLowerCase();
  if (text.take(/[ \t\r]+"/y)) {
    header += '.';
    for (let character = text.next(); character !== '"'; character = text.next()) {
      if (character === '\\') character = text.next();
      if (character === '\n') return undefined;
      header += character;
    }
  }
  return text.next() === ']' ? header : undefined;
}

function readValue(text: Cursor): string | undefined {
  let value = '';
  let spaces = '';
  let quoted = false;
  for (let character = text.next(); character !== '\n'; character = text.next()) {
    if (!quoted && ' \t\r'.includes(character)) {
      if (value) spaces += character;
    } else if (!quoted && '#;'.includes(character)) {
      text.take(/[^\n]*/y);
    } else {
      const meant = character === '\\' ? ESCAPES[text.next()] : character === '"' ? '' : character;
      if (meant === undefined) return undefined;
      if (character === '"') quoted = !quoted;
      value += spaces + meant;
      spaces = '';
    }
  }
  return quoted ? undefined : value;
}

/** Git passes names and values on as C strings. */
function beforeNul(text: string): string {
  return text.split('\0', 1)[0];
}
