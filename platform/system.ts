// What differs between Linux, macOS and Windows. Other files ask `system` instead of looking at `process.platform`,
// so that a test on one system can run the branches of the others.
import { accessSync, constants, statSync } from 'node:fs';
import { posix, win32 } from 'node:path';

/** The facts from which a `System` derives its answers. */
export interface Machine {
  platform: NodeJS.Platform;
  /** The executable of this process. */
  execPath: string;
  /** True if that is an editor's Electron and not Node. */
  electron: boolean;
  isProgram(path: string): boolean;
}

export class System {
  readonly platform: NodeJS.Platform;
  private readonly windows: boolean;
  private readonly paths: typeof posix;
  /** By the name and the PATH that it was looked up in. */
  private readonly programs = new Map<string, string>();

  constructor(private readonly machine: Machine) {
    this.platform = machine.platform;
    this.windows = machine.platform === 'win32';
    this.paths = this.windows ? win32 : posix;
  }

  /**
   * The absolute path of a program on the PATH of `env`. Given only a name, Windows would look in the child's working
   * folder first, and every system would do so for a relative entry of PATH. That folder may be someone's repository.
   */
  findProgram(name: string, env: NodeJS.ProcessEnv = process.env): string | undefined {
    const { machine, paths, windows } = this;
    const searchPath = env[this.pathVariable(env)] ?? (windows ? '' : '/usr/bin:/bin');
    const key = `${name} ${searchPath}`;
    const known = this.programs.get(key);
    if (known && machine.isProgram(known)) return known;
    const found = searchPath
      .split(paths.delimiter)
      .map((folder) => (windows ? folder.replaceAll('"', '') : folder))
      // On Windows `\tools` counts as absolute, but depends on the working folder's drive.
      .filter((folder) => (windows ? /^([a-z]:[/\\]|[/\\]{2})/i.test(folder) : folder.startsWith('/')))
      .map((folder) => paths.join(folder, windows ? `${name}.exe` : name))
      .find((path) => machine.isProgram(path));
    // Each `git dht push` has a PATH of its own, and an editor runs for weeks.
    if (this.programs.size > 100) this.programs.clear();
    if (found) this.programs.set(key, found);
    return found;
  }

  /** The name under which `env` holds the search path. Windows accepts any case, and mostly has `Path`. */
  pathVariable(env: NodeJS.ProcessEnv): string {
    return (this.windows && Object.keys(env).find((name) => name.toUpperCase() === 'PATH')) || 'PATH';
  }

  /** A path that cannot exist, because it is below a file. Git for Windows dies when it is given the null device. */
  get absentPath(): string {
    return this.paths.join(this.machine.execPath, 'absent');
  }

  /**
   * A Git directory that does not exist. Its parent must exist, because git resolves the path for each
   * `includeIf "gitdir:"` and dies otherwise. Other users must not be able to create it, which on Windows they can at
   * the root of a drive.
   */
  get absentGitDir(): string {
    return this.windows ? `${this.machine.execPath}.no-repository` : '/git-dht-no-repository';
  }

  /**
   * The command that ends a process and all that it started, on a system without process groups. The `git.exe` on
   * PATH is only a wrapper, so ending it alone would leave the real git running.
   */
  treeKiller(pid: number, { SystemRoot = 'C:\\Windows' } = process.env): string[] | undefined {
    if (this.hasProcessGroups) return undefined;
    return [win32.join(SystemRoot, 'System32', 'taskkill.exe'), '/f', '/t', '/pid', String(pid)];
  }

  get hasProcessGroups(): boolean {
    return !this.windows;
  }

  /** The variables that let `names` reach a Windows program that is started under WSL, such as its credential manager. */
  forWindowsPrograms(names: string[], { WSLENV = '' }: NodeJS.ProcessEnv): NodeJS.ProcessEnv {
    // A service under WSL has no variable that tells it so, and elsewhere WSLENV does no harm.
    if (this.platform !== 'linux') return {};
    const others = WSLENV.split(':').filter((entry) => entry && !names.includes(entry.split('/')[0]));
    return { WSLENV: [...others, ...names].join(':') };
  }

  /** What the path of a named pipe starts with, on the system whose local sockets are not files in a private folder. */
  get pipePrefix(): string | undefined {
    return this.windows ? '\\\\.\\pipe\\' : undefined;
  }

  /** The editor's updater on Windows waits for every process that runs the editor's executable, and then kills it. */
  get blocksEditorUpdate(): boolean {
    return this.windows && this.machine.electron;
  }

  /** Windows syncs only a file that is open for writing. NTFS journals the names in a directory. */
  get canSyncReadOnly(): boolean {
    return !this.windows;
  }

  /** Whether O_DSYNC makes a write durable. On macOS only fsync flushes the drive's cache. */
  get hasDurableWrites(): boolean {
    return this.platform === 'linux';
  }

  /** Elsewhere a thread that lowers its priority lowers that of the whole process. */
  get hasThreadPriorities(): boolean {
    return this.platform === 'linux';
  }

  /** macOS reports a change in a folder late, and on Windows a watch keeps the folders above it from being renamed. */
  get hasPromptFolderWatches(): boolean {
    return this.platform === 'linux';
  }

  /** Git's `cache` credential helper needs Unix sockets, which Git for Windows lacks. */
  get hasCredentialCache(): boolean {
    return !this.windows;
  }

  /** The names of curl's file of passwords in the home folder, in the order in which it tries them. */
  get netrcNames(): string[] {
    return this.windows ? ['.netrc', '_netrc'] : ['.netrc'];
  }
}

function isProgram(path: string): boolean {
  try {
    if (!statSync(path, { throwIfNoEntry: false })?.isFile()) return false;
    accessSync(path, constants.X_OK);
    return true;
  } catch {
    return false;
  }
}

export const THIS_MACHINE: Machine = {
  platform: process.platform,
  execPath: process.execPath,
  electron: process.versions.electron !== undefined,
  isProgram,
};

export const system = new System(THIS_MACHINE);
