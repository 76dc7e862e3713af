import type { ByteReader } from '../../shared/byte-reader.ts';
import { fromByteString } from '../../shared/bytes.ts';
import { parseFetchArguments, type FetchArguments } from '../../shared/protocol/fetch-arguments.ts';
import {
  BAND_DATA,
  BAND_ERROR,
  BAND_PROGRESS,
  DELIMITER,
  encodeBand,
  FLUSH,
  messageLine,
  readSection,
  type Packet,
} from '../../shared/protocol/pkt-line.ts';
import { acknowledgments, readCommand, shallowLines } from '../../shared/protocol/v2.ts';
import { TimeSlice } from '../../shared/async/time-slice.ts';
import { answerFetch, type FetchRequest } from '../fetch/answer.ts';
import { deepen, deepens, type Deepening } from '../fetch/deepen.ts';
import { isReady } from '../fetch/negotiation.ts';
import { checkFetchSize, messageCheck } from '../limits.ts';
import { staleness } from '../mirror/records.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import type { Visit } from '../service/visit.ts';
import { lsRefs } from './advertisement.ts';
import type { Exchange } from './exchange.ts';

/** Answers one request to `git-upload-pack`. */
export class UploadPack {
  private readonly pace: TimeSlice;
  /** Once the pack has begun, an error can be sent only on the side band. */
  private stage: 'lines' | 'side-band' | 'raw' = 'lines';

  constructor(
    private readonly exchange: Exchange,
    private readonly visit: Visit,
    private readonly snapshot: Snapshot,
  ) {
    this.pace = new TimeSlice(exchange.signal);
  }

  async run(): Promise<void> {
    const { exchange, visit } = this;
    const body = exchange.body();
    try {
      await (exchange.isVersion2 ? this.version2(body) : this.version0(body));
    } catch (error) {
      if (this.stage === 'raw') throw error;
      const message = messageLine(visit.fail(error).message);
      // git reads no answer until it has sent everything.
      await body.discardRest().catch(() => {});
      if (this.stage === 'lines') await exchange.packets([`ERR ${message}`]);
      else await exchange.write(encodeBand(BAND_ERROR, fromByteString(`${message}\n`)));
    }
  }

  private async version2(body: ByteReader): Promise<void> {
    const { exchange, snapshot } = this;
    const command = await readCommand(body, messageCheck(this.visit.services.limits));
    if (!command) return;
    snapshot.requireHash(command.hash);
    if (command.name === 'ls-refs') return lsRefs(exchange, snapshot, command.args);

    const args = parseFetchArguments(command.args, snapshot.hash);
    const request = await this.confirm(args);
    const waits = args.flags.has('wait-for-done');
    if (args.wants.length === 0 && !waits) return;
    const packets: Packet[] = [];
    if (!args.flags.has('done') && (args.haves.length > 0 || waits)) {
      await exchange.packets(acknowledgments(request.haves));
      if (waits || !(await isReady(await snapshot.objects(), request, this.pace)))
        return exchange.packets([FLUSH]);
      packets.push('ready', DELIMITER);
    }
    const deepening = await deepen(snapshot, request, this.pace);
    const shallowInfo: Packet[] = ['shallow-info', ...(await this.shallowLines(deepening)), DELIMITER];
    await exchange.packets([
      ...packets,
      ...(deepens(request) || args.shallows.length > 0 ? shallowInfo : []),
      'packfile',
    ]);
    await this.sendPack(request, deepening, args.flags.add('side-band-64k'));
  }

  private async version0(body: ByteReader): Promise<void> {
    const { exchange, snapshot } = this;
    const check = messageCheck(this.visit.services.limits);
    const wanted = await readSection(body, check);
    if (wanted.lines.length === 0) return;
    const offered = await readSection(body, check);
    const args = parseFetchArguments([...wanted.lines, ...offered.lines], snapshot.hash);
    const { flags } = args;
    const request = await this.confirm(args);
    const deepening = await deepen(snapshot, request, this.pace);
    if (deepens(request)) await exchange.packets([...(await this.shallowLines(deepening)), FLUSH]);
    if (offered.lines.length === 0 && offered.end === undefined) return;

    const detailed = flags.has('multi_ack_detailed');
    const last = request.haves.at(-1);
    const acks = detailed ? request.haves.map((id) => `ACK ${id} common`) : [];
    if (!flags.has('done')) {
      const ready = detailed && (await isReady(await snapshot.objects(), request, this.pace));
      if (ready) acks.push(`ACK ${last} ready`);
      acks.push(detailed || !last ? 'NAK' : `ACK ${last}`);
      if (!ready || !flags.has('no-done')) return exchange.packets(acks);
    }
    await exchange.packets([...acks, last ? `ACK ${last}` : 'NAK']);
    await this.sendPack(request, deepening, flags);
  }

  /** Requires the wants, and keeps the haves that the repository holds. */
  private async confirm({ flags, ...args }: FetchArguments): Promise<FetchRequest> {
    checkFetchSize(this.visit.services.limits, args);
    const objects = await this.snapshot.objects();
    for (const want of args.wants) objects.require(want);
    return {
      ...args,
      haves: args.haves.filter((id) => objects.find(id) !== undefined),
      deepenRelative: flags.has('deepen-relative'),
      thin: flags.has('thin-pack'),
      offsetDeltas: flags.has('ofs-delta'),
      includeTags: flags.has('include-tag'),
    };
  }

  private async shallowLines({ shallows, unshallows }: Deepening): Promise<string[]> {
    const objects = await this.snapshot.objects();
    const id = (commit: number): string => objects.id(commit);
    return shallowLines(shallows.map(id), unshallows.map(id));
  }

  private async sendPack(request: FetchRequest, deepening: Deepening, flags: Set<string>): Promise<void> {
    const { exchange, snapshot } = this;
    const banded = flags.has('side-band-64k');
    this.stage = banded ? 'side-band' : 'raw';
    const progress = async (text: string): Promise<void> => {
      if (text && banded && !flags.has('no-progress'))
        await exchange.write(encodeBand(BAND_PROGRESS, Buffer.from(text)));
    };
    await progress(await staleness(this.visit.repository, snapshot));
    await progress('Choosing objects\r');
    const answering = answerFetch(this.visit.services, {
      snapshot,
      request,
      deepening,
      signal: exchange.signal,
    });
    const { objects, explanation, pack } = await (banded ? exchange.keepingAlive(answering) : answering);
    await progress(`Choosing objects: ${objects} (${explanation.strategy}), done.\n`);
    this.visit.transfer = 'fetch';
    for await (const data of pack) await exchange.write(banded ? encodeBand(BAND_DATA, data) : [data]);
    if (banded) await exchange.packets([FLUSH]);
  }
}
