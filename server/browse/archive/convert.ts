// What git does to a file on its way into an archive: `ident`, line endings, `working-tree-encoding` and `export-subst`.
import { isUtf8 } from 'node:buffer';
import { fromByteString, shown, toByteString, type ByteString } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import { MIB } from '../../limits.ts';
import { inMemory, loadContent, type Content } from '../content.ts';
import type { Read } from '../read.ts';
import type { Attributes } from './attributes.ts';
import type { CommitFormatter } from './commit-format.ts';
import type { ListedEntry } from './walk.ts';

/** Git converts no larger file, unless it has `export-subst`. This is the default of `core.bigFileThreshold`. */
const BIG_FILE_BYTES = 512 * MIB;
/** Line endings are converted in a stream. The other conversions need the whole file, and several copies of it. */
const MAX_REWRITTEN_BYTES = 16 * MIB;
const REWRITING_COPIES = 6;
const [LF, CR, END_OF_FILE] = [0x0a, 0x0d, 0x1a];
/** Backspace, tab, form feed and escape. */
const PRINTABLE_CONTROLS = [0x08, 0x09, 0x0c, 0x1b];

/** Whether the conversion needs the whole file in memory. */
export function isRewritten(attributes: Attributes): boolean {
  return (
    attributes.get('ident') === true ||
    attributes.get('export-subst') === true ||
    typeof attributes.get('working-tree-encoding') === 'string'
  );
}

export function checkRewrittenSize({ path, attributes }: ListedEntry, size: number): void {
  if (size <= MAX_REWRITTEN_BYTES || isLeftAlone(attributes, size)) return;
  const problem = `"${shown(path)}" has over ${MAX_REWRITTEN_BYTES / MIB} MiB, and attributes that rewrite it`;
  const advice = 'remove its ident, export-subst and working-tree-encoding, or run "git archive" in a clone';
  throw new DhtError('too-large', problem, { size, limit: MAX_REWRITTEN_BYTES, advice });
}

function isLeftAlone(attributes: Attributes, size: number): boolean {
  return size === 0 || (size > BIG_FILE_BYTES && attributes.get('export-subst') !== true);
}

/** The archive of a bare tree has no `formatter`. The caller releases `heldBytes` when it is done with the content. */
export async function convert(
  read: Read,
  entry: ListedEntry,
  stored: Content,
  formatter: CommitFormatter | undefined,
): Promise<{ content: Content; heldBytes: number }> {
  const { attributes, id } = entry;
  if (isLeftAlone(attributes, stored.size)) return { content: stored, heldBytes: 0 };
  if (!isRewritten(attributes))
    return { content: await withLineEndings(read, stored, attributes), heldBytes: 0 };

  const heldBytes = REWRITING_COPIES * stored.size;
  read.hold(heldBytes);
  if (read.due) await read.pause();
  let data = await loadContent(stored);
  if (attributes.get('ident') === true) {
    // An id with a space inside is another system's, and stays.
    const ident = /\$Id(?::(?:[^$\n][^$\n ]* ?)?)?\$/g;
    data = await replaceAll(read, entry, data, ident, () => `$Id: ${id} $`);
  }
  data = await loadContent(await withLineEndings(read, inMemory(data), attributes));
  const encoding = attributes.get('working-tree-encoding');
  if (typeof encoding === 'string') data = encode(data, encoding);
  if (formatter && attributes.get('export-subst') === true)
    data = await replaceAll(read, entry, data, /\$Format:([^$]*)\$/g, ([, format]) =>
      formatter.format(format),
    );
  return { content: inMemory(data), heldBytes };
}

async function replaceAll(
  read: Read,
  entry: ListedEntry,
  data: Buffer,
  pattern: RegExp,
  replace: (match: RegExpMatchArray) => ByteString | Promise<ByteString>,
): Promise<Buffer> {
  const text = toByteString(data);
  let result = '';
  let copied = 0;
  for (const match of text.matchAll(pattern)) {
    result += text.slice(copied, match.index) + (await replace(match));
    copied = match.index + match[0].length;
    checkRewrittenSize(entry, result.length);
    if (read.due) await read.pause();
  }
  return copied === 0 ? data : fromByteString(result + text.slice(copied));
}

/** The node converts as git does on Linux without settings, where only `eol=crlf` changes a file on its way out. */
async function withLineEndings(read: Read, content: Content, attributes: Attributes): Promise<Content> {
  if (attributes.get('eol') !== 'crlf') return content;
  const text = [attributes.get('text'), attributes.get('crlf')].find(
    (value) => typeof value === 'boolean' || value === 'auto' || value === 'input',
  );
  const added = text === false ? 0 : await countBareLineFeeds(read, content, text === 'auto');
  if (added === 0) return content;
  async function* pieces(): AsyncGenerator<Buffer> {
    let previous = 0;
    for await (const piece of content.pieces()) {
      const converted = Buffer.allocUnsafe(2 * piece.length);
      let length = 0;
      for (const byte of piece) {
        if (byte === LF && previous !== CR) converted[length++] = CR;
        converted[length++] = previous = byte;
      }
      yield converted.subarray(0, length);
      if (read.due) await read.pause();
    }
  }
  return { size: content.size + added, pieces };
}

/** With `onlyIfText`, the count is 0 for a file that has a carriage return or looks binary. */
async function countBareLineFeeds(read: Read, content: Content, onlyIfText: boolean): Promise<number> {
  let [bare, controls, previous] = [0, 0, 0];
  for await (const piece of content.pieces()) {
    if (onlyIfText && (piece.includes(0) || piece.includes(CR))) return 0;
    for (const byte of piece) {
      if (byte === LF) bare += Number(previous !== CR);
      else if (byte === 0x7f || (byte < 0x20 && !PRINTABLE_CONTROLS.includes(byte))) controls++;
      previous = byte;
    }
    if (read.due) await read.pause();
  }
  const printable = content.size - bare - controls;
  return onlyIfText && printable >> 7 < controls - Number(previous === END_OF_FILE) ? 0 : bare;
}

/** Like git, it leaves the file as it is if it does not know the encoding, or that cannot hold the text. */
function encode(data: Buffer, encoding: string): Buffer {
  if (!isUtf8(data)) return data;
  const text = data.toString();
  if (/^(iso-?8859-1|latin-?1)$/i.test(encoding))
    return /[\u0100-\uffff]/.test(text) ? data : Buffer.from(text, 'latin1');
  const unicode = /^UTF-?(?:(16)(?:([LB]E)(-BOM)?)?|(32)([LB]E)?)$/.exec(encoding.toUpperCase());
  if (!unicode) return data;
  const order = unicode.at(2) ?? unicode.at(5);
  const marked = !order || unicode[3] ? `\ufeff${text}` : text;
  if (unicode[1])
    return order === 'BE' ? Buffer.from(marked, 'utf16le').swap16() : Buffer.from(marked, 'utf16le');
  const wide = Buffer.allocUnsafe(4 * marked.length);
  let length = 0;
  for (const character of marked) length = wide.writeUInt32LE(character.codePointAt(0)!, length);
  return order === 'BE' ? wide.subarray(0, length).swap32() : wide.subarray(0, length);
}
