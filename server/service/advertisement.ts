// The ref advertisements of upload-pack and receive-pack.
import { TimeSlice } from '../../shared/async/time-slice.ts';
import type { ByteString } from '../../shared/bytes.ts';
import { SHA1, SHA256 } from '../../shared/git/object.ts';
import { encodePackets, FLUSH, type Packet } from '../../shared/protocol/pkt-line.ts';
import { advertisement, CAPABILITY, RefQuery } from '../../shared/protocol/v2.ts';
import type { RefRecord } from '../../shared/reftable/records.ts';
import { VERSION } from '../../shared/version.ts';
import { refuseIfMirror } from '../repository/ref-transaction.ts';
import { listRefs, resolveRef, type Snapshot } from '../repository/snapshot.ts';
import type { GitService, GitStream } from './git-stream.ts';

const LINES_PER_WRITE = 4000;
/**
 * Git itself. Libraries also call themselves git, such as `git/1.0` and `git/2.0 (libgit2 1.9.0)`. Over SSH no client
 * gives its name in time, but the libraries that this keeps apart have an SSH implementation of their own.
 */
const REAL_GIT = /^(git\/([2-9]|\d\d)\.\d+\.|OpenSSH)/;
export const OUR_CAPABILITIES = [`agent=git-dht/${VERSION}`, `${CAPABILITY}=1`];
export const FETCH_CAPABILITIES =
  'multi_ack multi_ack_detailed no-done thin-pack side-band-64k ofs-delta shallow deepen-since deepen-not deepen-relative ' +
  'no-progress include-tag allow-tip-sha1-in-want allow-reachable-sha1-in-want filter';
const PUSH_CAPABILITIES = 'report-status delete-refs side-band-64k quiet atomic ofs-delta push-options';

export const advertiseFetch: GitService['advertise'] = async (request, stream, preamble = []) => {
  // In version 2 the refs come with the next request.
  const snapshot = await request.snapshot(stream.isVersion2 ? 'format' : 'refs');
  const format = `object-format=${snapshot.hash.name}`;
  if (stream.isVersion2)
    return stream.writePackets(
      advertisement(snapshot.hash, [...OUR_CAPABILITIES, ...(snapshot.isCachedCopy ? [] : ['object-info'])]),
    );
  const refs = await snapshot.refs();
  const head = refs.get('HEAD')?.value;
  // Like Git, this version of the protocol does not name an unborn HEAD.
  const symref = head?.kind === 'symref' && resolveRef(refs, head) ? [`symref=HEAD:${head.target}`] : [];
  function* lines(): Generator<ByteString> {
    for (const { name, value } of refs.scan()) {
      const resolved = snapshot.hides(name) ? undefined : resolveRef(refs, value);
      if (resolved) yield `${resolved.id} ${name}`;
      if (resolved?.peeled) yield `${resolved.peeled} ${name}^{}`;
    }
  }
  const capabilities = [FETCH_CAPABILITIES, ...symref, format, ...OUR_CAPABILITIES];
  await stream.writePackets(preamble);
  const cacheAs = { snapshot, query: 'all' };
  await writeLines(stream, withCapabilities(lines(), capabilities, snapshot.hash.zero), cacheAs);
};

export const advertisePush: GitService['advertise'] = async (request, stream, preamble = []) => {
  const snapshot = await request.findForPush();
  if (snapshot) refuseIfMirror(snapshot.manifest);
  // Git's first push chooses the object format. Other clients refuse a choice, so they are offered only SHA-1.
  const offersChoice = !snapshot && REAL_GIT.test(stream.transport.userAgent ?? '');
  const records = (await snapshot?.refs())?.scan('refs/') ?? [];
  function* lines(): Generator<ByteString> {
    // In a SHA-256 repository git 2.39 rejects a SHA-1 "capabilities^{}" line, but skips a have that it lacks.
    if (offersChoice) yield `${SHA1.zero} .have`;
    for (const { name, value } of records) if (value.kind === 'id') yield `${value.id} ${name}`;
  }
  const hashes = offersChoice ? [SHA1, SHA256] : [snapshot?.hash ?? SHA1];
  const formats = hashes.map(({ name }) => `object-format=${name}`);
  const capabilities = [PUSH_CAPABILITIES, ...formats, ...OUR_CAPABILITIES];
  await stream.writePackets(preamble);
  await writeLines(stream, withCapabilities(lines(), capabilities, hashes[0].zero));
};

/** The `ls-refs` command of protocol version 2. */
export async function lsRefs(stream: GitStream, snapshot: Snapshot, args: ByteString[]): Promise<void> {
  const refs = await snapshot.refs();
  const query = new RefQuery(args);
  function* lines(records: Iterable<RefRecord>): Generator<ByteString> {
    for (const { name, value } of records) {
      const target = value.kind === 'symref' ? value.target : undefined;
      const line = query.line(name, resolveRef(refs, value), target);
      if (line && !snapshot.hides(name)) yield line;
    }
  }
  await writeLines(stream, lines(listRefs(refs, query.prefixes)), { snapshot, query: JSON.stringify(query) });
}

function* withCapabilities(
  lines: Generator<ByteString>,
  capabilities: string[],
  zero: string,
): Generator<ByteString> {
  const first = lines.next();
  yield `${first.done ? `${zero} capabilities^{}` : first.value}\0${capabilities.join(' ')}`;
  yield* lines;
}

/** With `cacheAs`, an answer that fits one write is cached for the next client that has the same query. */
async function writeLines(
  stream: GitStream,
  lines: Iterable<ByteString>,
  cacheAs?: { snapshot: Snapshot; query: string },
): Promise<void> {
  const caches = cacheAs?.snapshot.storage.caches;
  let key = cacheAs && `refs ${cacheAs.snapshot.identity} ${cacheAs.query}`;
  const known = key && caches?.recall<Buffer>(key);
  if (known) return stream.write([known]);
  const slice = new TimeSlice(stream);
  const batch: Packet[] = [];
  for (const line of lines) {
    if (batch.push(line) < LINES_PER_WRITE) continue;
    key = undefined;
    await stream.writePackets(batch.splice(0));
    if (slice.due) await slice.yield();
  }
  const last = encodePackets([...batch, FLUSH]);
  if (key) caches?.keep(key, last, last.buffer.byteLength);
  await stream.write([last]);
}
