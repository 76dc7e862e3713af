// Which paths an archive is limited to. See "pathspec" in gitglossary(7).
import { shown, type ByteString } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import { normalPath } from '../trees.ts';
import { compileGlob, literalStart, type Matcher } from './glob.ts';

/** Counted from the first wildcard. It bounds the time that one path takes to match. */
const MAX_PATTERN_BYTES = 256;

export class Pathspec {
  readonly isExcluded: boolean;
  /** Without a slash at its end. */
  private readonly path: ByteString;
  private readonly isFolderOnly: boolean;
  private readonly glob?: { start: ByteString; matches: Matcher };

  /** A path in which no character is special. */
  static literal(path: ByteString): Pathspec {
    return new Pathspec(path, path, ['literal']);
  }

  /** A pathspec as git's command line takes it, with wildcards and magic. */
  static parse(text: ByteString): Pathspec {
    const long = /^:\(([^)]*)\)(.*)$/s.exec(text);
    if (long) return new Pathspec(text, long[2], long[1].split(',').filter(Boolean));
    const [, signs = '', path] = /^(?::([/!^]*):?)?(.*)$/s.exec(text)!;
    return new Pathspec(text, path, /[!^]/.test(signs) ? ['exclude'] : []);
  }

  private constructor(
    readonly text: ByteString,
    path: ByteString,
    readonly magic: readonly string[],
  ) {
    const unknown = magic.find((word) => !['top', 'literal', 'glob', 'exclude'].includes(word));
    if (unknown !== undefined) {
      const advice = 'use top, literal, glob or exclude';
      throw new DhtError('unsupported-request', `the pathspec magic "${shown(unknown)}" is not supported`, {
        advice,
      });
    }
    this.isExcluded = magic.includes('exclude');
    this.isFolderOnly = path.endsWith('/');
    this.path = normalPath(path);
    const start = literalStart(this.path);
    if (start === this.path || magic.includes('literal')) return;
    if (this.path.length - start.length > MAX_PATTERN_BYTES)
      throw new DhtError(
        'invalid-argument',
        `a pattern has more than ${MAX_PATTERN_BYTES} bytes; shorten it`,
      );
    const pattern = this.path + (this.isFolderOnly ? '/' : '');
    this.glob = { start, matches: compileGlob(pattern, { byFolder: magic.includes('glob') }) };
  }

  get isEverything(): boolean {
    return this.path === '';
  }

  /** Whether it names this path, or a folder above it. A submodule counts as a folder. */
  covers(path: ByteString, isFolder: boolean): boolean {
    if (path === this.path) return isFolder || !this.isFolderOnly;
    return this.isEverything || path.startsWith(`${this.path}/`);
  }

  matches(path: ByteString, isFolder: boolean): boolean {
    return this.covers(path, isFolder) || (this.glob?.matches(path) ?? false);
  }

  mayMatchInside(folder: ByteString): boolean {
    const inside = `${folder}/`;
    if (!this.glob) return this.covers(folder, true) || this.path.startsWith(inside);
    return inside.startsWith(this.glob.start) || this.glob.start.startsWith(inside);
  }
}

/** Whether a walk takes this entry. For a tree, that means that it looks inside. */
export function selects(
  pathspecs: readonly Pathspec[],
  path: ByteString,
  kind: 'tree' | 'submodule' | 'blob',
): boolean {
  let isIncluded: boolean | undefined;
  for (const pathspec of pathspecs) {
    if (!pathspec.isExcluded)
      isIncluded ||=
        kind === 'tree' ? pathspec.mayMatchInside(path) : pathspec.matches(path, kind !== 'blob');
    else if (kind === 'tree' ? pathspec.covers(path, true) : pathspec.matches(path, kind !== 'blob'))
      return false;
  }
  return isIncluded ?? true;
}
