import type { ByteReader } from '../../shared/byte-reader.ts';
import { shown, type ByteString } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { hashAlgorithm, parseObjectId, type HashAlgorithm } from '../../shared/git/object-id.ts';
import {
  BAND_DATA,
  BAND_ERROR,
  encodeBand,
  encodePackets,
  FLUSH,
  messageLine,
  readSection,
  type SizeCheck,
} from '../../shared/protocol/pkt-line.ts';
import { messageCheck, OverLimit } from '../limits.ts';
import { UnknownOutcome } from '../repository/manifest-cell.ts';
import { push } from '../push/push.ts';
import type { RefUpdate, Refusals } from '../repository/ref-transaction.ts';
import { notePush } from '../service/audit-log.ts';
import type { Visit } from '../service/visit.ts';
import type { Exchange } from './exchange.ts';

interface Commands {
  updates: RefUpdate[];
  capabilities: string[];
  hash: HashAlgorithm;
}

/** Answers one request to `git-receive-pack`. */
export async function receivePack(exchange: Exchange, visit: Visit): Promise<void> {
  const body = exchange.body();
  let commands: Commands;
  try {
    commands = await readCommands(body, messageCheck(visit.services.limits));
  } catch (error) {
    if (!(error instanceof OverLimit)) throw error;
    // git shows no text of a failed POST, and always asks for the side band.
    await body.discardRest();
    return exchange.write(encodeBand(BAND_ERROR, Buffer.from(`${visit.fail(error).message}\n`)));
  }
  const { updates, capabilities, hash } = commands;
  // Before a large push, git sends no commands, to learn whether it needs credentials.
  if (updates.length === 0) return;
  const banded = capabilities.includes('side-band-64k');

  let unpacked = 'ok';
  let refusals: Refusals;
  try {
    const { signal } = exchange;
    const snapshot = await visit.snapshotForPush(hash);
    const atomic = capabilities.includes('atomic');
    const pushing = push(visit.repository, {
      snapshot,
      updates,
      atomic,
      who: visit.who(),
      input: body.rest(),
      signal,
    });
    ({ refusals } = await (banded ? exchange.keepingAlive(pushing) : pushing));
    notePush(visit, updates, refusals);
  } catch (error) {
    const failure = visit.fail(error);
    if (!capabilities.includes('report-status')) throw failure;
    unpacked = messageLine(failure.message);
    // Of a ref without a status git says "remote failure", where any status would claim to know.
    refusals = failure instanceof UnknownOutcome ? [] : updates.map(() => 'the push failed');
    // git reads no answer until it has sent everything.
    await body.discardRest();
  }

  if (capabilities.includes('report-status')) {
    const results = refusals.map((refusal, place) => {
      const { name } = updates[place];
      return refusal === undefined ? `ok ${name}` : `ng ${name} ${messageLine(refusal)}`;
    });
    const report = encodePackets([`unpack ${unpacked}`, ...results, FLUSH]);
    await exchange.write(banded ? encodeBand(BAND_DATA, report) : [report]);
  }
  if (banded) await exchange.packets([FLUSH]);
}

async function readCommands(body: ByteReader, check: SizeCheck): Promise<Commands> {
  const { lines, end } = await readSection(body, check);
  if (end !== FLUSH)
    throw new DhtError('malformed-request', "the push's commands do not end with a flush packet");
  // A shallow client lists its boundary. All that matters is whether the pack is connected here.
  const commands = lines.filter((line) => !line.startsWith('shallow ')).map((line) => line.split('\0'));
  const capabilities = commands.at(0)?.at(1)?.split(' ') ?? [];
  const format = capabilities.find((capability) => capability.startsWith('object-format='));
  const hash = hashAlgorithm(format?.split('=')[1] ?? 'sha1');
  // There are no hooks to give the options to.
  if (capabilities.includes('push-options')) await readSection(body, check);
  return { updates: commands.map(([command]) => parseCommand(command, hash)), capabilities, hash };
}

function parseCommand(command: ByteString, hash: HashAlgorithm): RefUpdate {
  const [, oldId, newId, name] = /^(\w+) (\w+) (.+)$/s.exec(command) ?? [];
  if (!name) throw new DhtError('malformed-request', `"${shown(command.slice(0, 200))}" is not a ref update`);
  return { name, oldId: parseObjectId(oldId, hash), newId: parseObjectId(newId, hash) };
}
