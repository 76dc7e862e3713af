// `git-upload-pack` for the read-through cache. Refs come from the host, and objects from the copy.
import { ByteReader, type ByteString } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import { ago } from '../../../shared/format.ts';
import { SHA1, SHA256 } from '../../../shared/git/object.ts';
import { parseFetchArguments, type FetchArguments } from '../../../shared/protocol/fetch-arguments.ts';
import * as pkt from '../../../shared/protocol/pkt-line.ts';
import { advertisement, readCommand } from '../../../shared/protocol/v2.ts';
import { isCached, type CachedTarget, type ReadResult, type ReadThroughCache } from '../../cache/cache.ts';
import type { Copy } from '../../cache/copy.ts';
import { hasAll, tagsOn } from '../../cache/wants.ts';
import type { AnnotatedTag } from '../../fetch/answer.ts';
import { deepens } from '../../fetch/deepen.ts';
import { isRefusal } from '../../host/failures.ts';
import type { Advertisement, HostGit } from '../../host/git.ts';
import { checkFetchSize, checkLimit, messageCheck, MIB } from '../../limits.ts';
import { hashOf, valueOf } from '../../mirror/transport.ts';
import type { Snapshot } from '../../repository/snapshot.ts';
import { advertiseFetch, FETCH_CAPABILITIES, OUR_CAPABILITIES } from '../advertisement.ts';
import type { GitService, GitStream } from '../git-stream.ts';
import type { RequestContext } from '../request-context.ts';
import { UploadPack, type UploadPackDependencies, type UploadPackOptions } from '../upload-pack.ts';

const PROGRESS_MS = 500;
const KEEPALIVE_MS = 5000;
/** These are offered only if the host has them, since the host must agree to every fetch that they lead to. */
const HOST_CAPABILITIES = ['filter', 'allow-tip-sha1-in-want', 'allow-reachable-sha1-in-want'];

interface Dependencies extends UploadPackDependencies {
  cache: ReadThroughCache;
  git: HostGit;
}

type Plan = UploadPackOptions & { snapshot: Snapshot; result: ReadResult };

/** Serves the cache's repositories, and leaves the others to `hosted`. The transport must be stateless. */
export function withCachedRepositories(hosted: GitService, dependencies: Dependencies): GitService {
  const cached = (request: RequestContext, stream: GitStream): CachedUploadPack | undefined => {
    const { host } = request.info;
    return isCached(host) ? new CachedUploadPack(dependencies, request, stream, host) : undefined;
  };
  return {
    advertise: (request, stream, preamble = []) =>
      cached(request, stream)?.advertise(preamble) ?? hosted.advertise(request, stream, preamble),
    serve: (request, stream) => cached(request, stream)?.serve() ?? hosted.serve(request, stream),
  };
}

/** Answers one request. Nothing is read from the copy before the host has agreed to the same request. */
class CachedUploadPack {
  private readonly copy: Copy;
  /** Set once all that precedes the pack has been sent. */
  private started: FetchArguments | undefined;

  constructor(
    private readonly dependencies: Dependencies,
    private readonly request: RequestContext,
    private readonly stream: GitStream,
    private readonly target: CachedTarget,
  ) {
    this.copy = dependencies.cache.copyOf(target);
  }

  async advertise(preamble: pkt.Packet[]): Promise<void> {
    const { request, stream, target } = this;
    const { cache, git } = this.dependencies;
    const outcome = await cache.admissions.ask(target, () =>
      git.advertisement(target, stream.isVersion2 ? 2 : 0),
    );
    if ('outage' in outcome) {
      await this.useStaleCopy(outcome.outage, []);
      return advertiseFetch(request, stream, preamble);
    }
    const { answer } = outcome;
    cache.keepRecent(target);
    if (answer.isVersion2) return stream.writePackets(version2Capabilities(answer));
    await stream.writePackets([...preamble, version0FirstLine(answer)]);
    await (answer.firstLine ? stream.copyFrom(answer.rest) : stream.writePackets([pkt.FLUSH]));
  }

  async serve(): Promise<boolean> {
    const { request, stream } = this;
    let plan: Plan | undefined;
    try {
      plan = await this.prepare();
    } catch (error) {
      const hasBegun = this.started !== undefined || stream.isMultiplexed;
      // Git asks for credentials only after an HTTP status. It shows the text of any other error only from a packet.
      if (stream.hasWritten ? !hasBegun : isRefusal(error)) throw error;
      await stream.writeError(request.fail(error).message, hasBegun);
    }
    if (!plan) return false;
    const answer = new UploadPack(this.dependencies, request, stream, plan.snapshot, plan);
    await answer.run(this.started);
    if (request.transfer)
      this.dependencies.cache.countRead(this.target, 'git', plan.result, answer.packBytes);
    return false;
  }

  /** Resolves to undefined if the request has been answered, and otherwise once the copy can answer it. */
  private async prepare(): Promise<Plan | undefined> {
    const { stream, target } = this;
    const { cache, git, limits } = this.dependencies;
    const parsed = await this.peek();
    if (!parsed) return undefined;
    if ('lsRefs' in parsed) {
      const outcome = await cache.admissions.ask(target, async () =>
        stream.copyFrom(await git.lsRefs(target, parsed.lsRefs)),
      );
      return 'outage' in outcome ? this.useStaleCopy(outcome.outage, []) : undefined;
    }
    checkFetchSize(limits, parsed);
    // A shallow clone does not ask for its tags by id, so a new one on an old commit would not show as a miss.
    const outcome = await cache.admissions.ask(target, () =>
      Promise.all([
        parsed.flags.has('include-tag') ? git.annotatedTags(target) : [],
        git.checkWants(target, parsed.wants),
      ]),
    );
    if ('outage' in outcome) return this.useStaleCopy(outcome.outage, parsed.wants);
    stream.isMultiplexed = parsed.flags.has('sideband-all');
    return {
      ...(await this.fillCopy(parsed, outcome.answer[0])),
      depth: await cache.allowedDepth(target, parsed),
    };
  }

  /** Downloads what the copy lacks for a fetch to which the host has agreed. */
  private async fillCopy(args: FetchArguments, hostTags: AnnotatedTag[]): Promise<Omit<Plan, 'depth'>> {
    const { request, stream, target, copy } = this;
    const { wants } = args;
    // This pins the copy, even one that is yet to be made. Only another node can still evict it.
    await request.useCopy(copy.name);
    // `--shallow-exclude` names a ref, which must be up to date.
    if (args.deepenNot.length > 0) await this.withProgress(args, copy.confirm(target));
    for (let result: ReadResult = 'hit'; ;) {
      const snapshot = await request.useCopy(copy.name);
      const tags = snapshot && (await hasAll(snapshot, wants)) ? await tagsOn(snapshot, hostTags) : undefined;
      const needed = tags?.map(({ id }) => id) ?? wants;
      if (snapshot && tags && (await hasAll(snapshot, needed))) {
        copy.touch();
        return { snapshot, result, tags };
      }
      if (needed.length === 0)
        await copy.open(hashOf((await this.dependencies.git.serverOf(target)).capabilities));
      else if (await this.withProgress(args, copy.download(target, needed, stream.signal))) result = 'miss';
    }
  }

  /** Parses the request, and leaves it in the stream for `UploadPack`. */
  private async peek(): Promise<FetchArguments | { lsRefs: ByteString[] } | undefined> {
    const { stream } = this;
    const { limits } = this.dependencies;
    await stream.input.fill(limits.messageMib * MIB + 1);
    checkLimit(limits, 'messageMib', stream.input.buffered.length);
    const input = new ByteReader([stream.input.buffered]);
    if (stream.isVersion2) {
      const command = await readCommand(input, messageCheck(limits));
      if (command?.name === 'object-info')
        throw new DhtError('unsupported-request', 'the cache does not serve object-info; ask the host');
      return command?.name === 'ls-refs'
        ? { lsRefs: command.args }
        : command && parseFetchArguments(command.args, command.hash);
    }
    const [{ lines }, round] = [await pkt.readSection(input), await pkt.readSection(input)];
    const hash = /^want \w{64}/.test(lines.at(0) ?? '') ? SHA256 : SHA1;
    return lines.length > 0 ? parseFetchArguments(lines.concat(round.lines), hash) : undefined;
  }

  /** Tells the client of the copy's download while `work` runs, if the protocol has a way to at this point. */
  private async withProgress<T>(args: FetchArguments, work: Promise<T>): Promise<T> {
    const { stream, copy } = this;
    // Its failure is thrown below.
    work.catch(() => {});
    if (!stream.isMultiplexed && !(await this.startPack(args))) return work;
    let [shown, sentMs] = ['', 0];
    const send = (text: string): void => {
      sentMs = Date.now();
      // With `sideband-all`, an older git drops a newline that ends a packet. Every git ignores what follows a NUL.
      const data = Buffer.from(stream.isMultiplexed && text.endsWith('\n') ? `${text}\0` : text);
      stream.write(pkt.encodeBand(pkt.BAND_PROGRESS, data)).catch(() => {});
    };
    const isQuiet = args.flags.has('no-progress');
    send(isQuiet ? '' : `The cache is downloading from ${this.target.url}\n`);
    const timer = setInterval(() => {
      if (!isQuiet && copy.progress && copy.progress !== shown) send(`${(shown = copy.progress)}\r`);
      else if (Date.now() - sentMs >= KEEPALIVE_MS) send('');
    }, PROGRESS_MS);
    return work.finally(() => {
      clearInterval(timer);
      if (shown) send(`${shown}, done.\n`);
    });
  }

  /** What precedes the pack of a whole clone does not depend on the copy, so it can be sent first. */
  private async startPack(args: FetchArguments): Promise<boolean> {
    const { stream } = this;
    const { flags, haves, shallows } = args;
    if (stream.isVersion2) flags.add('side-band-64k');
    const isClone =
      flags.has('done') &&
      haves.length + shallows.length === 0 &&
      !deepens({ ...args, deepenRelative: false });
    if (!this.started && isClone && flags.has('side-band-64k')) {
      this.started = args;
      await stream.writePackets([stream.isVersion2 ? 'packfile' : 'NAK']);
    }
    return this.started !== undefined;
  }

  /** Throws `outage` unless the copy can answer. */
  private async useStaleCopy(outage: DhtError, wants: string[]): Promise<Plan> {
    const { request, stream, copy } = this;
    const confirmedMs = await copy.lastConfirmedMs();
    const snapshot = await request.useCopy(copy.name);
    // A copy without packs may have been made for an LFS object, after the confirmed one was evicted.
    if (
      stream.hasWritten ||
      !confirmedMs ||
      !snapshot?.manifest.packs.length ||
      !(await hasAll(snapshot, wants))
    )
      throw outage;
    copy.touch();
    const ageSeconds = Math.ceil((Date.now() - confirmedMs) / 1000);
    request.details.staleSeconds = ageSeconds;
    stream.transport.reportAge?.(ageSeconds);
    const warning = `warning: this answer may be stale; the cache last matched the host ${ago(confirmedMs)}: ${outage.message}\n`;
    return { snapshot, result: 'stale', warning };
  }
}

function version2Capabilities({ capabilities }: Advertisement): pkt.Packet[] {
  const hasFilter = valueOf(capabilities, 'fetch=')?.split(' ').includes('filter');
  return advertisement(hashOf(capabilities), OUR_CAPABILITIES, [
    ...(hasFilter ? ['filter'] : []),
    'sideband-all',
  ]);
}

/** The host's first ref, with what this node can do instead of what the host can. */
function version0FirstLine({ firstLine, capabilities }: Advertisement): ByteString {
  const ours = FETCH_CAPABILITIES.split(' ').filter(
    (each) => !HOST_CAPABILITIES.includes(each) || capabilities.includes(each),
  );
  const hash = hashOf(capabilities);
  const symrefs = capabilities.filter((each) => each.startsWith('symref='));
  const ref = firstLine?.split('\0')[0] ?? `${hash.zero} capabilities^{}`;
  return `${ref}\0${[...ours, ...symrefs, `object-format=${hash.name}`, ...OUR_CAPABILITIES].join(' ')}`;
}
