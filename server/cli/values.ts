// Parses the values that several flags of `serve` take.
import { InvalidArgumentError } from 'commander';

export function between(min: number, max: number): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
    throw new InvalidArgumentError(`Use a whole number from ${min} to ${max}.`);
  };
}

export function parseUrl(text: string): URL {
  if (/^https?:\/\/[^@]+$/.test(text) && URL.canParse(text)) return new URL(text);
  throw new InvalidArgumentError('Use an http:// or https:// URL without a user or password.');
}

export function hostAndPort(example: string): (text: string) => { host: string; port: number } {
  return (text) => {
    const [, bracketed, plain, port] = /^(?:\[([^\]]+)\]|([^:]+)):(\d{1,5})$/.exec(text) ?? [];
    if (!port || Number(port) > 65535) throw new InvalidArgumentError(`Use HOST:PORT, such as ${example}.`);
    return { host: bracketed ?? plain, port: Number(port) };
  };
}
