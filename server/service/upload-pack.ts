import { TimeSlice } from '../../shared/async/time-slice.ts';
import { shown, type ByteString } from '../../shared/bytes.ts';
import { DhtError } from '../../shared/errors.ts';
import { parseObjectId, type ObjectId } from '../../shared/git/object.ts';
import { parseFetchArguments, type FetchArguments } from '../../shared/protocol/fetch-arguments.ts';
import * as pkt from '../../shared/protocol/pkt-line.ts';
import { acknowledgments, readCommand, shallowLines } from '../../shared/protocol/v2.ts';
import type { FetchProcessor, FetchRequest } from '../fetch/answer.ts';
import { deepen, deepens, type Deepening } from '../fetch/deepen.ts';
import { isReady } from '../fetch/reachability.ts';
import { checkFetchSize, checkLimit, messageCheck, type Limits } from '../limits.ts';
import { mirrorWarning } from '../mirror/records.ts';
import type { Problems } from '../repository/problems.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import { advertiseFetch, lsRefs } from './advertisement.ts';
import type { GitService, GitStream } from './git-stream.ts';
import type { RequestContext } from './request-context.ts';

export interface UploadPackDependencies {
  fetches: FetchProcessor;
  problems: Problems;
  limits: Limits;
}

/** `git-upload-pack`, in protocol versions 2 and 0. */
export function createUploadPack(dependencies: UploadPackDependencies): GitService {
  return {
    advertise: advertiseFetch,
    serve: async (request, stream) =>
      new UploadPack(dependencies, request, stream, await request.snapshot('objects')).run(),
  };
}

export interface UploadPackOptions {
  /** A line that goes with the pack, even to a client that wants no progress. */
  warning?: string;
  /** It replaces the depth that the client has asked for. */
  depth?: number;
  tags?: FetchRequest['tags'];
}

/** Answers one request from one snapshot. In version 0 on a stateful transport, the whole negotiation is one request. */
export class UploadPack {
  packBytes = 0;
  private readonly slice: TimeSlice;
  /** Once the pack has begun, an error can be sent only on the side band. */
  private stage: 'lines' | 'side-band' | 'raw' = 'lines';

  constructor(
    private readonly dependencies: UploadPackDependencies,
    private readonly request: RequestContext,
    private readonly stream: GitStream,
    private snapshot: Snapshot,
    private readonly options: UploadPackOptions = {},
  ) {
    this.slice = new TimeSlice(stream);
  }

  /** With `started`, all that precedes the pack for those arguments has been sent already. */
  async run(started?: FetchArguments): Promise<boolean> {
    const { stream } = this;
    try {
      if (started) await this.finish(started);
      else if (stream.isVersion2) return await this.version2();
      else await this.version0();
    } catch (error) {
      if (this.stage === 'raw') throw error;
      await stream.writeError(this.request.fail(error).message, this.stage === 'side-band');
    }
    return false;
  }

  private async finish(args: FetchArguments): Promise<void> {
    this.stage = 'side-band';
    const fetch = await this.validate(args);
    await this.sendPack(fetch, await deepen(this.snapshot, fetch, this.slice), args.flags);
  }

  private async version2(): Promise<boolean> {
    const { stream } = this;
    const command = await readCommand(stream.input, messageCheck(this.dependencies.limits));
    if (!command) return false;
    if (command.name !== 'fetch') this.snapshot = await this.request.confirm(this.snapshot);
    const { snapshot } = this;
    snapshot.requireHash(command.hash);
    if (command.name === 'ls-refs') await lsRefs(stream, snapshot, command.args);
    else if (command.name === 'object-info') await this.objectInfo(command.args);
    else await this.fetchCommand(parseFetchArguments(command.args, snapshot.hash));
    return true;
  }

  /** Like Git, it answers with an empty size for an object that the repository lacks. */
  private async objectInfo(args: ByteString[]): Promise<void> {
    const objects = await this.snapshot.objects();
    const withSize = args.includes('size');
    const asked = args.filter((arg) => arg !== 'size');
    checkLimit(this.dependencies.limits, 'wants', asked.length);
    const lines = withSize && asked.length > 0 ? ['size'] : [];
    for (const arg of asked) {
      if (!arg.startsWith('oid '))
        throw new DhtError(
          'malformed-request',
          `"${shown(arg.slice(0, 100))}" is not an argument of object-info`,
        );
      const id = parseObjectId(arg.slice('oid '.length), objects.hash);
      const position = objects.find(id);
      lines.push(
        withSize ? `${id} ${position === undefined ? '' : await objects.reader.size(position)}` : id,
      );
      if (this.slice.due) await this.slice.yield();
    }
    await this.stream.write([pkt.encodePackets([...lines, pkt.FLUSH], { newlines: false })]);
  }

  private async fetchCommand(args: FetchArguments): Promise<void> {
    const { stream } = this;
    stream.isMultiplexed = args.flags.has('sideband-all');
    const fetch = await this.validate(args);
    const { snapshot } = this;
    const waits = args.flags.has('wait-for-done');
    if (args.wants.length === 0 && !waits) return;
    let packets: pkt.Packet[] = [];
    if (!args.flags.has('done') && (args.haves.length > 0 || waits)) {
      await stream.writePackets(acknowledgments(fetch.haves));
      if (waits || !(await isReady(await snapshot.objects(), fetch, this.slice)))
        return stream.writePackets([pkt.FLUSH]);
      packets.push('ready', pkt.DELIMITER);
    }
    const deepening = await deepen(snapshot, fetch, this.slice);
    if (deepens(fetch) || args.shallows.length > 0)
      packets = packets.concat('shallow-info', await this.shallowLines(deepening), pkt.DELIMITER);
    await stream.writePackets([...packets, 'packfile']);
    await this.sendPack(fetch, deepening, args.flags.add('side-band-64k'));
  }

  private async version0(): Promise<void> {
    const { stream } = this;
    const { stateless } = stream.transport;
    const wants = await pkt.readSection(stream.input, messageCheck(this.dependencies.limits));
    if (wants.lines.length === 0) return;
    // A stateless client repeats its wants with each round of haves. A stateful one first waits for the shallow lines.
    const round = stateless ? await this.readHaves() : undefined;
    const args = parseFetchArguments(wants.lines.concat(round ?? []), this.snapshot.hash);
    const fetch = await this.validate(args);
    const deepening = await deepen(this.snapshot, fetch, this.slice);
    if (deepens(fetch)) await stream.writePackets([...(await this.shallowLines(deepening)), pkt.FLUSH]);
    if (!stateless) await this.negotiate(fetch, args);
    else if (!round || !(await this.acknowledge(fetch, fetch.haves, args.flags))) return;
    await this.sendPack(fetch, deepening, args.flags);
  }

  /** Adds rounds of haves from a stateful client to `fetch`, until the pack is due. */
  private async negotiate(fetch: FetchRequest, { flags, shallows }: FetchArguments): Promise<void> {
    const objects = await this.snapshot.objects();
    for (let count = shallows.length; ;) {
      const lines = await this.readHaves();
      if (!lines) throw new DhtError('client-left', 'the client left');
      const round = parseFetchArguments(lines, objects.hash);
      checkLimit(this.dependencies.limits, 'haves', (count += round.haves.length));
      if (round.flags.has('done')) flags.add('done');
      const common = round.haves.filter((id) => objects.find(id) !== undefined);
      fetch.haves = fetch.haves.concat(common);
      if (await this.acknowledge(fetch, common, flags)) return;
    }
  }

  /** Reads a round of version 0, which ends with a flush or with `done`. Returns undefined at the end of the input. */
  private async readHaves(): Promise<ByteString[] | undefined> {
    const lines: ByteString[] = [];
    for (let bytes = 0; lines.at(-1) !== 'done';) {
      const packet = await pkt.readPacket(this.stream.input);
      if (typeof packet !== 'string') return packet === undefined && lines.length === 0 ? undefined : lines;
      lines.push(packet);
      checkLimit(this.dependencies.limits, 'messageMib', (bytes += packet.length + 32));
    }
    return lines;
  }

  /** Answers a round of version 0 that brought the haves `common`, and returns whether the pack follows. */
  private async acknowledge(fetch: FetchRequest, common: ObjectId[], flags: Set<string>): Promise<boolean> {
    const detailed = flags.has('multi_ack_detailed');
    let sendsPack = flags.has('done');
    if (!detailed && !flags.has('multi_ack')) {
      // Such a client expects one ACK in all, for the first common commit, and a NAK only while there is none.
      if (fetch.haves.length === common.length)
        await this.stream.writePackets([common.length > 0 ? `ACK ${common[0]}` : 'NAK']);
      return sendsPack;
    }
    const last = fetch.haves.at(-1);
    const acks = common.map((id) => `ACK ${id} ${detailed ? 'common' : 'continue'}`);
    if (!sendsPack) {
      const ready = detailed && (await isReady(await this.snapshot.objects(), fetch, this.slice));
      if (ready) acks.push(`ACK ${last} ready`);
      acks.push('NAK');
      sendsPack = ready && flags.has('no-done');
    }
    if (sendsPack) acks.push(last ? `ACK ${last}` : 'NAK');
    await this.stream.writePackets(acks);
    return sendsPack;
  }

  /** Requires that the wants exist, and drops the haves that the repository lacks. A replica may take a newer snapshot. */
  private async validate({ flags, ...args }: FetchArguments): Promise<FetchRequest> {
    checkFetchSize(this.dependencies.limits, args);
    this.snapshot = await this.request.confirmFetch(this.snapshot, args);
    const objects = await this.snapshot.objects();
    for (const want of args.wants) objects.require(want);
    return {
      ...args,
      depth: this.options.depth ?? args.depth,
      tags: this.options.tags,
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

  private async sendPack(fetch: FetchRequest, deepening: Deepening, flags: Set<string>): Promise<void> {
    const { request, stream, snapshot } = this;
    const { fetches, problems } = this.dependencies;
    // A stateful transport has told the user of a stale replica already.
    const { warning = stream.transport.stateless ? request.staleWarning : '' } = this.options;
    const sideBand = flags.has('side-band-64k');
    this.stage = sideBand ? 'side-band' : 'raw';
    const progress = async (text: string): Promise<void> => {
      if (text && sideBand && !flags.has('no-progress'))
        await stream.write(pkt.encodeBand(pkt.BAND_PROGRESS, Buffer.from(text)));
    };
    if (warning && sideBand) await stream.write(pkt.encodeBand(pkt.BAND_PROGRESS, Buffer.from(warning)));
    await progress(mirrorWarning(request.problemsIn(problems)));
    const { signal } = stream;
    const send = async (): Promise<void> => {
      const { pack } = await fetches.answer({ snapshot, request: fetch, deepening, signal, progress });
      request.transfer = 'fetch';
      for await (const data of pack) {
        this.packBytes += data.length;
        await stream.write(sideBand ? pkt.encodeBand(pkt.BAND_DATA, data) : [data]);
      }
    };
    await (sideBand ? stream.withKeepalives(send()) : send());
    if (sideBand) await stream.writePackets([pkt.FLUSH]);
  }
}
