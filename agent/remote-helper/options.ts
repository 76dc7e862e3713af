import type { ByteString } from '../../shared/bytes.ts';
import { unquote } from '../../shared/git/quoting.ts';

/** The options of Git's HTTP helper, which may have to take over. In protocol v2, git applies the fetch ones itself. */
const KNOWN_OPTIONS = new Set(
  (
    'verbosity progress family object-format dry-run atomic cas force-if-includes pushcert push-option depth ' +
    'deepen-since deepen-not deepen-relative followtags check-connectivity cloning update-shallow from-promisor refetch filter'
  ).split(' '),
);

export class Options {
  readonly commands: ByteString[] = [];
  private readonly values = new Map<string, ByteString[]>();

  /** Records an `option` command. Returns false if the option is unknown. */
  accept(command: ByteString): boolean {
    const [, name = '', value = 'true'] = /^option ([^ ]+)(?: (.*))?$/s.exec(command) ?? [];
    if (!KNOWN_OPTIONS.has(name)) return false;
    this.commands.push(command);
    if (!this.values.has(name)) this.values.set(name, []);
    this.all(name).push(unquote(value));
    return true;
  }

  all(name: string): ByteString[] {
    return this.values.get(name) ?? [];
  }

  flag(name: string): boolean {
    return (this.all(name).at(-1) ?? 'false') !== 'false';
  }
}
