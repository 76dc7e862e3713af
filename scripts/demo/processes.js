import { spawn } from 'node:child_process';
import { createInterface } from 'node:readline';

const STOP_TIMEOUT_MS = 12_000;
const MAX_ERROR_CHARACTERS = 4000;
/** Ctrl-C can end a child just before this process receives the signal. */
export const SIGNAL_GRACE_MS = 100;

/** Starts the processes of the demonstration, and ends them all in `stop`, so that none outlives it. */
export class Processes {
  #running = new Map();
  #stopping = new AbortController();
  /** Aborts when `stop` is called. */
  signal = this.#stopping.signal;

  constructor(env) {
    this.env = env;
  }

  /** Runs a command to its end. The output is a Buffer, because ref names are bytes. */
  async run(command, args, { input, visible = false } = {}) {
    const { child, ended } = this.#spawn(command, args, visible ? ['ignore', 'inherit', 'inherit'] : 'pipe');
    const output = [];
    child.stdout?.on('data', (data) => output.push(data));
    // A command that fails may not read its input.
    child.stdin?.on('error', () => {}).end(input);
    return { ...(await ended), output: Buffer.concat(output) };
  }

  /**
   * Starts a Node program, and resolves once it has printed a line for each of the patterns in `ready`.
   * `exited` gives an error when the program ends, whose `crashed` says that it has reported a failure.
   */
  async serve(name, args, ready) {
    const { child, ended } = this.#spawn(process.execPath, args, ['ignore', 'pipe', 'pipe']);
    const exited = ended.then(({ errors }) => {
      // On Windows a process that the user ends has a status too.
      const crashed = child.exitCode > 0 && process.platform !== 'win32';
      return Object.assign(new Error(`${name} has stopped\n${errors}`), { crashed });
    });
    const lines = createInterface(child.stdout);
    const printed = (pattern) =>
      new Promise((resolve) => lines.on('line', (line) => pattern.test(line) && resolve(pattern.exec(line))));
    const matches = await Promise.race([Promise.all(ready.map(printed)), exited]);
    if (matches instanceof Error) throw matches;
    return { matches, exited, pid: child.pid };
  }

  /** Ends every process, the latest first. None can be started afterwards. */
  async stop() {
    this.#stopping.abort();
    for (const [child, ended] of [...this.#running].reverse()) {
      child.kill();
      const timer = setTimeout(() => child.kill('SIGKILL'), STOP_TIMEOUT_MS);
      await ended.catch(() => {});
      clearTimeout(timer);
    }
  }

  #spawn(command, args, stdio) {
    if (this.signal.aborted) throw new Error('the demonstration is stopping');
    const child = spawn(command, args, { env: this.env, stdio });
    let errors = '';
    child.stderr
      ?.setEncoding('utf8')
      .on('data', (text) => (errors = (errors + text).slice(-MAX_ERROR_CHARACTERS)));
    const ended = new Promise((resolve, reject) => {
      child.on('error', (error) =>
        reject(new Error(`cannot run ${command}; is it on PATH? (${error.code})`)),
      );
      child.on('close', (status) => resolve({ ok: status === 0, errors: errors.trim() }));
    }).finally(() => this.#running.delete(child));
    this.#running.set(child, ended);
    return { child, ended };
  }
}
