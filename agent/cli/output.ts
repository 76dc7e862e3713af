import { printable } from '../../shared/bytes.ts';

/** Prints each line, with anything that could steer a terminal escaped. */
export function print(...lines: string[]): void {
  process.stdout.write(lines.map((line) => `${printable(line)}\n`).join(''));
}

export function printJson(value: unknown): void {
  print(JSON.stringify(value));
}

export function note(message: string): void {
  process.stderr.write(`${message.split('\n').map(printable).join('\n  ')}\n`);
}

/** Reports an error, and makes the command fail when it ends. */
export function fail(message: string): void {
  note(`error: ${message}`);
  process.exitCode = 1;
}
