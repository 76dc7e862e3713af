// `git-upload-archive`, which answers `git archive --remote`.
import { encodeText, fromByteString, shown, type ByteString } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import * as pkt from '../../shared/protocol/pkt-line.ts';
import {
  ARCHIVE_FORMATS,
  planArchive,
  writeArchive,
  type ArchiveRequest,
} from '../browse/archive/archive.ts';
import { Pathspec } from '../browse/archive/pathspec.ts';
import { Read, type ReadResources } from '../browse/read.ts';
import { messageCheck } from '../limits.ts';
import type { GitStream } from './git-stream.ts';
import type { RequestContext } from './request-context.ts';

/** Git's own server takes as many. */
const MAX_ARGUMENTS = 64;
const OPTIONS = '--format, --prefix, --mtime, --list, --verbose and -0 to -9';

type Command = 'list' | (ArchiveRequest & { isVerbose: boolean });

/**
 * Serves one request, on a stateful or a stateless stream. There is no advertisement: the client speaks first. It
 * reports every failure to the client itself, and records it, so it throws only if the client has left.
 */
export async function uploadArchive(
  resources: ReadResources,
  request: RequestContext,
  stream: GitStream,
): Promise<void> {
  const send = (band: number, data: Buffer): Promise<void> => stream.write(pkt.encodeBand(band, data));
  try {
    const { lines, end } = await pkt.readSection(stream.input, messageCheck(resources.limits));
    const snapshot = await request.snapshot();
    const command = parseArguments(argumentsIn(lines, end));
    await stream.writePackets(['ACK', pkt.FLUSH]);
    if (command === 'list') {
      await send(pkt.BAND_DATA, Buffer.from(`${ARCHIVE_FORMATS.join('\n')}\n`));
    } else {
      request.details.rev = shown(command.rev.slice(0, 300));
      if (command.isVerbose)
        command.onMember = (path) => send(pkt.BAND_PROGRESS, fromByteString(`${encodeText(shown(path))}\n`));
      const sending = Read.run(resources, snapshot, stream.signal, async (read) => {
        const plan = await planArchive(read, command);
        for await (const piece of writeArchive(read, plan)) await send(pkt.BAND_DATA, piece);
      });
      await stream.withKeepalives(sending);
    }
    await stream.writePackets([pkt.FLUSH]);
  } catch (error) {
    const { message } = request.fail(error);
    if (stream.hasWritten) return stream.writeError(message, true);
    await stream.discardRequest().catch(() => {});
    await stream.writePackets([`NACK ${pkt.messageLine(message)}`, pkt.FLUSH]);
  }
}

function argumentsIn(lines: ByteString[], end: pkt.Section['end']): ByteString[] {
  if (end !== pkt.FLUSH || lines.some((line) => !line.startsWith('argument ')))
    throw new DhtError('malformed-request', 'the request must be "argument" lines and a flush packet');
  if (lines.length > MAX_ARGUMENTS)
    throw invalid(`there are more than ${MAX_ARGUMENTS} arguments`, 'name fewer paths');
  return lines.map((line) => line.slice('argument '.length));
}

/** As on git's command line, options may follow the other arguments, up to a `--`. */
function parseArguments(args: ByteString[]): Command {
  const values: Partial<Record<string, ByteString>> = {};
  const others: ByteString[] = [];
  let [isList, isVerbose] = [false, false];
  let level: number | undefined;
  for (let arg = args.shift(); arg !== undefined; arg = args.shift()) {
    const valued = /^--(format|prefix|mtime)(?:=(.*))?$/s.exec(arg);
    if (valued) {
      values[valued[1]] = valued.at(2) ?? args.shift();
      if (values[valued[1]] === undefined) throw invalid(`${arg} has no value`, `write ${arg}=VALUE`);
    } else if (arg === '--' || arg === '--end-of-options') others.push(...args.splice(0));
    else if (arg === '-l' || arg === '--list') isList = true;
    else if (arg === '-v' || arg === '--verbose') isVerbose = true;
    else if (/^-\d$/.test(arg)) level = Number(arg[1]);
    else if (/^-./s.test(arg)) throw invalid(`the option "${shown(arg)}" is not supported`, `use ${OPTIONS}`);
    else others.push(arg);
  }
  if (isList) return 'list';

  const { format: given = 'tar', prefix = '', mtime } = values;
  const format = ARCHIVE_FORMATS.find((each) => each === given);
  if (!format) throw invalid(`the format "${shown(given)}" is unknown`, `use ${ARCHIVE_FORMATS.join(', ')}`);
  if (format === 'tar' && level !== undefined)
    throw invalid(`the format tar has no compression level -${level}`, 'use --format=tar.gz or zip');
  const [rev, ...paths] = others;
  if (others.length === 0) throw invalid('the revision is missing', 'name one, such as HEAD');
  const pathspecs = paths.map((path) => Pathspec.parse(path));
  return {
    rev,
    format,
    prefix,
    pathspecs,
    level,
    time: mtime === undefined ? undefined : parseTime(mtime),
    isVerbose,
  };
}

/** Git guesses at nearly any wording. The node takes the exact forms, and a time without a zone is in UTC. */
function parseTime(text: ByteString): number {
  const iso = /^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d) ?(Z|[+-]\d\d:?\d\d)?$/.exec(text);
  const time = iso
    ? Date.parse(`${iso[1]}T${iso[2]}${iso.at(3) ?? 'Z'}`) / 1000
    : Number(/^@(\d{1,12})$/.exec(text)?.[1]);
  if (time >= 0) return time;
  throw invalid(
    `"${shown(text)}" is not a time`,
    'write it as 2030-01-31T12:00:00Z, or as @ and Unix seconds',
  );
}

function invalid(problem: string, advice: string): DhtError {
  return new DhtError('invalid-argument', problem, { advice });
}
