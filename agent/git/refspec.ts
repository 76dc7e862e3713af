import type { ByteString } from '../../shared/bytes.ts';
import type { RefName } from '../../shared/git/ref-name.ts';

/** A fetch refspec. Either both sides hold one `*` or neither does. */
export interface Refspec {
  negative: boolean;
  source: ByteString;
  /** Empty if the ref is fetched but not stored. */
  destination: ByteString;
}

export function parseRefspec(text: ByteString): Refspec {
  const [, sign, source, destination = ''] = /^([+^]?)([^:]*)(?::(.*))?$/s.exec(text)!;
  return { negative: sign === '^', source: source === '' || source === '@' ? 'HEAD' : source, destination };
}

/** What the `*` of `pattern` stands for in `name`, or undefined if it does not match. */
export function matchPattern(pattern: ByteString, name: RefName): ByteString | undefined {
  const star = pattern.indexOf('*');
  if (star < 0) return pattern === name ? '' : undefined;
  const suffix = pattern.slice(star + 1);
  const matches =
    name.length >= pattern.length - 1 && name.startsWith(pattern.slice(0, star)) && name.endsWith(suffix);
  return matches ? name.slice(star, name.length - suffix.length) : undefined;
}

export function fillPattern(pattern: ByteString, part: ByteString): RefName {
  return pattern.replace('*', () => part);
}
