// Reads as much of the arguments of `git clone` as it takes to find the clone, and to tell whether a seed can serve it.
import { DhtError } from '../../shared/errors.ts';
import type { VerifyMode } from '../client/api.ts';
import { defaultCloneFolder } from '../git/clone-target.ts';

/** The long options that take the next argument as their value. Git accepts any unambiguous start of a name. */
const WITH_VALUE =
  'jobs template reference reference-if-able origin branch revision upload-pack depth shallow-since shallow-exclude separate-git-dir ref-format config server-option filter bundle-uri'.split(
    ' ',
  );
/** The options with which a clone still gets the whole history of every branch and tag. Any other is left to git alone. */
const SEEDABLE =
  'verbose quiet progress no-progress no-checkout checkout bare mirror recurse-submodules recursive jobs template origin branch tags no-single-branch shallow-submodules remote-submodules separate-git-dir ref-format config sparse reject-shallow'.split(
    ' ',
  );
const SHORT: Record<string, string> = {
  v: 'verbose',
  q: 'quiet',
  n: 'no-checkout',
  j: 'jobs',
  o: 'origin',
  b: 'branch',
  u: 'upload-pack',
  c: 'config',
};
/** A setting for the clone with one of these keys may change where it comes from, or what it gets. */
const STEERING_SETTING = /^(url|remote|fetch|transfer|include|includeif|clone|protocol|http|credential)\./i;

export interface CloneArguments {
  /** As they were typed, but without `--verify`, which git does not know. */
  args: string[];
  /** Absent if git will only print its usage or an error. */
  url?: string;
  folder?: string;
  /** The value of `--origin`. */
  remote?: string;
  /** The branch or tag to check out, or `HEAD`. Absent for a bare clone. */
  checkout?: string;
  /** The value of `--verify`. */
  verify?: VerifyMode;
  /** The values of `--config`. */
  settings: string[];
  withSubmodules: boolean;
  quiet: boolean;
  progress?: boolean;
  seedable: boolean;
}

export function isVerifyMode(value: unknown): value is VerifyMode {
  return value === 'first' || value === 'later';
}

/** Throws only for a wrong value of `--verify`. Every other mistake is left to git. */
export function parseCloneArguments(given: string[]): CloneArguments {
  const args = [...given];
  let verify: VerifyMode | undefined;
  const options: [name: string, value?: string][] = [];
  const positional: string[] = [];
  for (let at = 0; at < args.length; at++) {
    const arg = args[at];
    if (arg === '--' || arg === '--end-of-options') {
      positional.push(...args.slice(at + 1));
      break;
    } else if (/^--verify(=|$)/.test(arg)) {
      const [flag, next] = args.splice(at--, arg.includes('=') ? 1 : 2);
      const value = next ?? flag.slice('--verify='.length);
      if (!isVerifyMode(value))
        throw new DhtError('invalid-argument', `--verify must be "first" or "later", not "${value}"`, {
          value,
        });
      verify = value;
    } else if (arg.startsWith('--')) {
      const [, typed, value] = /^--([^=]*)(?:=(.*))?$/s.exec(arg)!;
      const known = [...WITH_VALUE, ...SEEDABLE];
      const name = known.includes(typed) ? typed : (known.find((each) => each.startsWith(typed)) ?? typed);
      options.push([name, value ?? (WITH_VALUE.includes(name) ? args[++at] : undefined)]);
    } else if (/^-./.test(arg)) {
      for (let letter = 1; letter < arg.length; letter++) {
        const name = SHORT[arg[letter]] ?? arg[letter];
        options.push([name, WITH_VALUE.includes(name) ? arg.slice(letter + 1) || args[++at] : undefined]);
        if (WITH_VALUE.includes(name)) break;
      }
    } else positional.push(arg);
  }

  const flag = (name: string): boolean | undefined => {
    const last = options.findLast(([each]) => each === name || each === `no-${name}`);
    return last && last[0] === name;
  };
  const seedable = options.every(
    ([name, value = '']) => SEEDABLE.includes(name) && !(name === 'config' && STEERING_SETTING.test(value)),
  );
  const bare = Boolean(flag('bare') || flag('mirror'));
  const parsed = {
    args,
    checkout: bare ? undefined : (options.findLast(([name]) => name === 'branch')?.[1] ?? 'HEAD'),
    verify,
    settings: options.flatMap(([name, value = '']) => (name === 'config' ? value : [])),
    remote: options.findLast(([name]) => name === 'origin')?.[1],
    withSubmodules: Boolean(flag('recurse-submodules') || flag('recursive')),
    quiet: flag('quiet') ?? false,
    progress: flag('progress'),
    seedable,
  };
  const [url, folder] = positional;
  if (url === undefined || positional.length > 2) return parsed;
  try {
    return { ...parsed, url, folder: folder ?? defaultCloneFolder(url, bare) };
  } catch {
    return parsed;
  }
}
