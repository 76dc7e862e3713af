import { createHash } from 'node:crypto';
import { ByteReader, decodeText, shown, type ByteString } from '../../shared/bytes.ts';
import { DhtError, hasReason } from '../../shared/errors.ts';
import { hashAlgorithm, parseObjectId, type HashAlgorithm } from '../../shared/git/object.ts';
import * as pkt from '../../shared/protocol/pkt-line.ts';
import { messageCheck, OverLimit, type Limits } from '../limits.ts';
import type { PushProcessor } from '../push/push.ts';
import type { RefUpdate, Refusals } from '../repository/ref-transaction.ts';
import { advertisePush } from './advertisement.ts';
import { notePush } from './audit-log.ts';
import type { GitService, GitStream } from './git-stream.ts';
import type { RequestContext } from './request-context.ts';

interface Commands {
  updates: RefUpdate[];
  capabilities: string[];
  hash: HashAlgorithm;
  /** The values of `git push --push-option`. */
  options: string[];
}

/** `git-receive-pack`. A client sends one push on a stream. */
export function createReceivePack(pushes: PushProcessor, limits: Limits): GitService {
  return {
    advertise: advertisePush,
    async serve(request, stream) {
      const commands = await readCommands(stream.input, messageCheck(limits)).catch(
        async (error: unknown) => {
          if (!(error instanceof OverLimit)) throw error;
          // git does not show the body of a failed POST, but it always asks for the side band.
          await stream.discardRequest();
          await stream.write(pkt.encodeBand(pkt.BAND_ERROR, Buffer.from(`${request.fail(error).message}\n`)));
        },
      );
      // Before a large push over HTTP, git sends no commands, to learn whether it needs credentials.
      if (commands?.updates.length) await receive(pushes, request, stream, commands);
      return false;
    },
  };
}

async function receive(
  pushes: PushProcessor,
  request: RequestContext,
  stream: GitStream,
  commands: Commands,
): Promise<void> {
  const { updates, capabilities, hash, options } = commands;
  const sideBand = capabilities.includes('side-band-64k');
  const pack = stream.transport.stateless
    ? stream.input
    : new ByteReader(untilEndOfPack(stream.input, commands));
  let unpacked = 'ok';
  let refusals: Refusals;
  let notes: string[] = [];
  try {
    const snapshot = await request.snapshotForPush(hash);
    const pushing = pushes.push(request.repository, {
      snapshot,
      updates,
      atomic: capabilities.includes('atomic'),
      options,
      ...request.pusher(),
      input: pack.rest(),
      signal: stream.signal,
    });
    ({ refusals, notes } = await (sideBand ? stream.withKeepalives(pushing) : pushing));
    notePush(request, updates, refusals);
  } catch (error) {
    const failure = request.fail(error);
    if (!capabilities.includes('report-status')) throw failure;
    unpacked = pkt.messageLine(failure.message);
    // Any status would claim to know the outcome. For a ref without one, git says "remote failure".
    refusals = hasReason(failure, 'outcome-unknown') ? [] : updates.map(() => 'the push failed');
    // git reads no answer until it has sent its whole pack.
    await pack.discardRest();
  }

  for (const note of sideBand ? notes : [])
    await stream.write(pkt.encodeBand(pkt.BAND_PROGRESS, Buffer.from(`${note}\n`)));
  if (capabilities.includes('report-status')) {
    const results = refusals.map((refusal, index) => {
      const { name } = updates[index];
      return refusal === undefined ? `ok ${name}` : `ng ${name} ${pkt.messageLine(refusal)}`;
    });
    const report = pkt.encodePackets([`unpack ${unpacked}`, ...results, pkt.FLUSH]);
    await stream.write(sideBand ? pkt.encodeBand(pkt.BAND_DATA, report) : [report]);
  }
  if (sideBand) await stream.writePackets([pkt.FLUSH]);
}

async function readCommands(input: ByteReader, check: pkt.SizeCheck): Promise<Commands> {
  const { lines, end } = await pkt.readSection(input, check);
  if (end !== pkt.FLUSH)
    throw new DhtError('malformed-request', "the push's commands do not end with a flush packet");
  // A shallow client lists its boundary. All that matters is whether the pack is connected here.
  const commands = lines.filter((line) => !line.startsWith('shallow ')).map((line) => line.split('\0'));
  const capabilities = commands.at(0)?.at(1)?.split(' ') ?? [];
  const format = capabilities.find((capability) => capability.startsWith('object-format='));
  const hash = hashAlgorithm(format?.split('=')[1] ?? 'sha1');
  const options = capabilities.includes('push-options') ? (await pkt.readSection(input, check)).lines : [];
  const updates = commands.map(([command]) => parseCommand(command, hash));
  return { updates, capabilities, hash, options: options.map(decodeText) };
}

function parseCommand(command: ByteString, hash: HashAlgorithm): RefUpdate {
  const [, oldId, newId, name] = /^(\w+) (\w+) (.+)$/s.exec(command) ?? [];
  if (!name) throw new DhtError('malformed-request', `"${shown(command.slice(0, 200))}" is not a ref update`);
  return { name, oldId: parseObjectId(oldId, hash), newId: parseObjectId(newId, hash) };
}

/**
 * A stateful client keeps its stream open, and sends nothing after its pack until it has the report. So the pack has
 * ended when the bytes so far end with their own checksum. A push that only deletes has no pack.
 */
async function* untilEndOfPack(input: ByteReader, { updates, hash }: Commands): AsyncGenerator<Buffer> {
  if (updates.every(({ newId }) => newId === hash.zero)) return;
  const checksum = createHash(hash.name);
  let trailer = Buffer.alloc(0);
  for await (const data of input.rest()) {
    yield data;
    const bytes = Buffer.concat([trailer, data]);
    checksum.update(bytes.subarray(0, -hash.length));
    trailer = bytes.subarray(-hash.length);
    if (checksum.copy().digest().equals(trailer)) return;
  }
}
