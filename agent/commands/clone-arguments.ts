// Reads as much of the arguments of `git clone` as it takes to find the clone, and to tell whether a seed can serve it.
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
  /** As they were typed. */
  args: string[];
  /** Absent if git will only print its usage or an error. */
  url?: string;
  folder?: string;
  /** The value of `--origin`. */
  remote?: string;
  withSubmodules: boolean;
  quiet: boolean;
  progress?: boolean;
  seedable: boolean;
}

export function parseCloneArguments(args: string[]): CloneArguments {
  const options: [name: string, value?: string][] = [];
  const positional: string[] = [];
  for (let at = 0; at < args.length; at++) {
    const arg = args[at];
    if (arg === '--' || arg === '--end-of-options') {
      positional.push(...args.slice(at + 1));
      break;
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
  const parsed = {
    args,
    remote: options.findLast(([name]) => name === 'origin')?.[1],
    withSubmodules: Boolean(flag('recurse-submodules') || flag('recursive')),
    quiet: flag('quiet') ?? false,
    progress: flag('progress'),
    seedable,
  };
  const [url, folder] = positional;
  if (url === undefined || positional.length > 2) return parsed;
  try {
    return {
      ...parsed,
      url,
      folder: folder ?? defaultCloneFolder(url, Boolean(flag('bare') || flag('mirror'))),
    };
  } catch {
    return parsed;
  }
}
