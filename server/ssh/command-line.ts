// Parses the command that an SSH client asks for. No shell ever sees it.
import { printable } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { CONNECT_COMMAND } from '../../shared/rpc/messages.ts';

export const PROGRAMS = [
  'git-upload-pack',
  'git-receive-pack',
  'git-upload-archive',
  'git-lfs-authenticate',
  CONNECT_COMMAND,
] as const;

export interface SshCommand {
  program: (typeof PROGRAMS)[number];
  /** The repository's path. A URL of the form `HOST:PATH` gives it without the slash that it has here. */
  path: string;
  /** Only `git-lfs-authenticate` has this argument. */
  direction?: 'download' | 'upload';
}

export function parseCommand(text: string): SshCommand {
  // Git quotes the path, git-lfs does not, and some clients put a space after "git".
  const [name, ...args] =
    text
      .trim()
      .replace(/^git +/, 'git-')
      .match(/'[^']*'(?= |$)|[^ ]+/g) ?? [];
  const program = PROGRAMS.find((each) => each === name);
  if (!program) {
    const command = printable((name ?? '').slice(0, 100));
    const advice = 'this is a Git server, so use git with a URL such as ssh://HOST:PORT/TEAM/NAME.git';
    throw new DhtError('command-not-allowed', `"${command}" cannot be run here`, { command, advice });
  }
  const [path = '', direction] = args.map((arg) => arg.replace(/^(['"])(.*)\1$/s, '$2'));
  const command = { program, path: path.replace(/^\/?/, '/') };
  const isLfs = program === 'git-lfs-authenticate';
  if (!isLfs && args.length === 1) return command;
  // Old versions of git-lfs add an object's id.
  if (isLfs && (direction === 'download' || direction === 'upload') && args.length <= 3)
    return { ...command, direction };
  const usage = `usage: ${program} TEAM/NAME.git${isLfs ? ' download|upload' : ''}`;
  throw new DhtError('malformed-request', usage);
}
