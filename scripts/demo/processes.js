import { spawn } from 'node:child_process';
import { createInterface } from 'node:readline';

const STOP_TIMEOUT_MS = 12_000;
const MAX_ERROR_CHARACTERS = 4000;

/** Starts the processes of the demonstration, and ends them all in `stop`, so that none outlives it. */
export class Processes {
  #running = new Map();
  #stopping = false;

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

  /** Starts a Node program, and resolves once it prints a line that matches `ready`. */
  async serve(name, args, ready) {
    const { child, ended } = this.#spawn(process.execPath, args, ['ignore', 'pipe', 'pipe']);
    const exited = ended.then(({ errors }) => new Error(`${name} has stopped\n${errors}`));
    const started = new Promise((resolve) => {
      createInterface(child.stdout).on('line', (line) => ready.test(line) && resolve(ready.exec(line)));
    });
    const match = await Promise.race([started, exited]);
    if (match instanceof Error) throw match;
    return { match, exited };
  }

  /** Ends every process, the latest first. None can be started afterwards. */
  async stop() {
    this.#stopping = true;
    for (const [child, ended] of [...this.#running].reverse()) {
      child.kill();
      const timer = setTimeout(() => child.kill('SIGKILL'), STOP_TIMEOUT_MS);
      await ended.catch(() => {});
      clearTimeout(timer);
    }
  }

  #spawn(command, args, stdio) {
    if (this.#stopping) throw new Error('the demonstration is stopping');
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
