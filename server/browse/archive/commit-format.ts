// Expands the placeholders of `export-subst`. See "pretty formats" in git-log(1).
import type { ByteString } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import type { Position } from '../../../shared/graph/object-graph.ts';
import { MIB } from '../../limits.ts';
import { isoDate, localTime, readCommit, trimEnd, type CommitDetails, type Person } from '../commit.ts';
import type { Read } from '../read.ts';
import { abbreviate, decorate, describe, type DescribeOptions } from './describe.ts';

const PLACEHOLDER =
  /%%|%([-+ ]?)([HhTtPpsfbBedDn]|[ac][nNeElLtdDiIs]|x[0-9a-fA-F]{2}|C(?:red|green|blue|reset|\((?!always)[^)]{0,64}\))|\((?:decorate|describe(?::[^)]{0,1024})?)\))/g;
const MAX_RESULT_BYTES = 16 * MIB;

/** Whether a file has placeholders whose values change as the repository's refs and objects do. */
export function hasUnstablePlaceholders(text: ByteString): boolean {
  return /\$Format:[^$]*%[-+ ]?[htpdD(]/.test(text);
}

/** Formats the commit of one archive. A placeholder that it does not know stays as it is. */
export class CommitFormatter {
  private commit: CommitDetails | undefined;
  private decoration: ByteString | undefined;
  /** Git expands only the first `%(describe)` of an archive. */
  private hasDescribed = false;

  constructor(
    private readonly read: Read,
    private readonly position: Position,
  ) {}

  async format(format: ByteString): Promise<ByteString> {
    let result = '';
    let copied = 0;
    for (const { 0: text, 1: sign, 2: placeholder, index } of format.matchAll(PLACEHOLDER)) {
      const value = text === '%%' ? '%' : await this.expand(placeholder);
      if (value === undefined) continue;
      result += format.slice(copied, index);
      copied = index + text.length;
      if (value !== '') result += (sign === '+' ? '\n' : sign === ' ' ? ' ' : '') + value;
      else if (sign === '-') while (result.endsWith('\n')) result = result.slice(0, -1);
      if (result.length > MAX_RESULT_BYTES) {
        const data = { limit: MAX_RESULT_BYTES, advice: 'run "git archive" in a clone' };
        throw new DhtError(
          'too-large',
          `a $Format$ expands to more than ${MAX_RESULT_BYTES / MIB} MiB`,
          data,
        );
      }
      if (this.read.due) await this.read.pause();
    }
    return result + format.slice(copied);
  }

  private async expand(placeholder: string): Promise<ByteString | undefined> {
    const { read } = this;
    const commit = (this.commit ??= await readCommit(read, this.position));
    const [letter, part] = placeholder;
    if (placeholder.startsWith('(describe')) return this.describe(placeholder.slice('(describe:'.length, -1));
    if ('dD('.includes(letter)) {
      this.decoration ??= await decorate(read, commit.id);
      return letter === 'D' ? this.decoration : this.decoration && ` (${this.decoration})`;
    }
    if (letter === 'a' || letter === 'c')
      return formatPerson(letter === 'a' ? commit.author : commit.committer, part);
    if (letter === 'x') return String.fromCharCode(Number.parseInt(placeholder.slice(1), 16));
    if (letter === 'n') return '\n';
    if (letter === 'e') return commit.encoding ?? '';
    // Colours are for terminals.
    if (letter === 'C') return '';
    if ('sfbB'.includes(letter)) return formatMessage(commit.message, letter);
    const ids = 'Hh'.includes(letter) ? [commit.id] : 'Tt'.includes(letter) ? [commit.tree] : commit.parents;
    return ids.map((id) => ('HTP'.includes(letter) ? id : abbreviate(read, id))).join(' ');
  }

  private async describe(list: ByteString): Promise<ByteString | undefined> {
    if (this.hasDescribed) return undefined;
    this.hasDescribed = true;
    const options: DescribeOptions = { tags: false, match: [], exclude: [] };
    for (const option of list.split(',').filter(Boolean)) {
      const [name] = option.split('=', 1);
      const value = option.slice(name.length + 1);
      if (name === 'tags') options.tags = name === option || /^(true|yes|on|1)$/i.test(value);
      else if (name === 'abbrev' && /^\d+$/.test(value)) options.abbrev = Number(value);
      else if ((name === 'match' || name === 'exclude') && value) options[name].push(value);
      else return undefined;
    }
    return describe(this.read, this.position, options);
  }
}

function formatPerson({ name, email, when }: Person, part: string): ByteString {
  if ('nN'.includes(part)) return name;
  if ('eE'.includes(part)) return email;
  if ('lL'.includes(part)) return email.split('@', 1)[0];
  if (!when) return '';
  if (part === 't') return String(when.time);
  if (part === 'I') return isoDate(when);
  const { clock, offset } = localTime(when);
  const [weekday, day, month, year, time] = clock.toUTCString().split(/,? /);
  const [date, zone] = [clock.toISOString().slice(0, 10), offset.replace(':', '')];
  if (part === 'd') return `${weekday} ${month} ${Number(day)} ${time} ${year} ${zone}`;
  if (part === 'D') return `${weekday}, ${Number(day)} ${month} ${year} ${time} ${zone}`;
  return part === 'i' ? `${date} ${time} ${zone}` : date;
}

/** The subject is the first paragraph, and the body is what follows it. */
function formatMessage(whole: ByteString, part: string): ByteString {
  const [message] = whole.split('\0', 1);
  if (part === 'B') return message;
  const lines = message.split('\n');
  const skip = (from: number, blank: boolean): number => {
    let at = from;
    while (at < lines.length && (trimEnd(lines[at]) === '') === blank) at++;
    return at;
  };
  const start = skip(0, true);
  const end = skip(start, false);
  if (part === 's') return lines.slice(start, end).map(trimEnd).join(' ');
  if (part === 'b') return lines.slice(skip(end, true)).join('\n');
  const words = (lines.at(start) ?? '')
    .replace(/\.+/g, '.')
    .split(/[^\w.]+/)
    .filter(Boolean);
  while (words.at(-1) === '.') words.pop();
  return words.join('-').replace(/\.$/, '');
}
