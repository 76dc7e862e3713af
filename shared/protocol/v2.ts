// The parts of Git's protocol version 2 that both a node and the remote helper serve.
import { shown, type ByteReader, type ByteString } from '../bytes.ts';
import { DhtError } from '../errors.ts';
import { hashAlgorithm, type HashAlgorithm, type ObjectId } from '../git/object.ts';
import type { RefName } from '../git/ref-name.ts';
import { DELIMITER, FLUSH, readSection, type Packet, type SizeCheck } from './pkt-line.ts';

/** The capability that marks a cluster. Its value lists the versions of the WebSocket protocol, separated by commas. */
export const CAPABILITY = 'git-dht';

export function advertisement(hash: HashAlgorithm, extra: string[], fetchFeatures = ['filter']): Packet[] {
  const commands = [
    'ls-refs=unborn',
    `fetch=shallow wait-for-done ${fetchFeatures.join(' ')}`,
    'server-option',
  ];
  return ['version 2', ...extra, ...commands, `object-format=${hash.name}`, FLUSH];
}

export interface Command {
  /** Only a node serves `object-info`. */
  name: 'ls-refs' | 'fetch' | 'object-info';
  hash: HashAlgorithm;
  args: ByteString[];
}

/** The next request, or undefined if the client has no more. */
export async function readCommand(input: ByteReader, check?: SizeCheck): Promise<Command | undefined> {
  const head = await readSection(input, check);
  if (head.lines.length === 0) return undefined;
  const value = (key: string): string | undefined =>
    head.lines.find((line) => line.startsWith(`${key}=`))?.slice(key.length + 1);
  const hash = hashAlgorithm(value('object-format') ?? 'sha1');
  const { lines, end } =
    head.end === DELIMITER ? await readSection(input, check) : { lines: [], end: head.end };
  if (end !== FLUSH) throw new DhtError('malformed-request', 'the request does not end with a flush packet');
  const name = value('command') ?? '';
  if (name === 'ls-refs' || name === 'fetch' || name === 'object-info') return { name, hash, args: lines };
  throw new DhtError('unsupported-request', `"${shown(name)}" is not a command; use ls-refs or fetch`);
}

/** What an `ls-refs` command asks for. */
export class RefQuery {
  /** The prefixes are sorted, and none of them starts with another. */
  readonly prefixes: RefName[] = [];
  private readonly symrefs: boolean;
  private readonly peel: boolean;
  private readonly unborn: boolean;

  constructor(args: readonly ByteString[]) {
    const asked = args.filter((arg) => arg.startsWith('ref-prefix ')).map((arg) => arg.slice(11));
    for (const prefix of asked.length === 0 ? [''] : asked.sort()) {
      const last = this.prefixes.at(-1);
      if (last === undefined || !prefix.startsWith(last)) this.prefixes.push(prefix);
    }
    this.symrefs = args.includes('symrefs');
    this.peel = args.includes('peel');
    this.unborn = this.symrefs && args.includes('unborn');
  }

  /** Returns the answer's line for a ref, or undefined if it is left out. For a symbolic ref, `value` is that of its target. */
  line(
    name: RefName,
    value?: { id?: ObjectId; peeled?: ObjectId },
    target?: RefName,
  ): ByteString | undefined {
    if (!value?.id && !this.unborn) return undefined;
    const symref = this.symrefs && target ? ` symref-target:${target}` : '';
    const peeled = this.peel && value?.peeled ? ` peeled:${value.peeled}` : '';
    return `${value?.id ?? 'unborn'} ${name}${symref}${peeled}`;
  }
}

export function acknowledgments(common: ObjectId[]): Packet[] {
  return ['acknowledgments', ...(common.length > 0 ? common.map((id) => `ACK ${id}`) : ['NAK'])];
}

/** The lines that change a client's shallow boundary. Protocol version 0 has the same lines. */
export function shallowLines(shallows: ObjectId[], unshallows: ObjectId[]): string[] {
  return [...shallows.map((id) => `shallow ${id}`), ...unshallows.map((id) => `unshallow ${id}`)];
}
