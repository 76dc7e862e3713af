import type { ByteString } from '../../shared/bytes.ts';
import { SHA1, SHA256 } from '../../shared/git/object-id.ts';
import { encodePackets, FLUSH, type Packet } from '../../shared/protocol/pkt-line.ts';
import { advertisement, RefQuery } from '../../shared/protocol/v2.ts';
import { TimeSlice } from '../../shared/async/time-slice.ts';
import type { RefRecord } from '../../shared/reftable/records.ts';
import { VERSION } from '../../shared/version.ts';
import { CAPABILITY } from '../../shared/rpc/messages.ts';
import { listRefs, resolveRef } from '../repository/ref-listing.ts';
import { refuseIfMirror } from '../repository/ref-transaction.ts';
import type { Snapshot } from '../repository/snapshot.ts';
import type { Visit } from '../service/visit.ts';
import type { Exchange } from './exchange.ts';

const LINES_PER_WRITE = 4000;
const OURS = [`agent=git-dht/${VERSION}`, `${CAPABILITY}=1`];
const FETCH_V0 =
  'multi_ack_detailed no-done thin-pack side-band-64k ofs-delta shallow deepen-since deepen-not deepen-relative ' +
  'no-progress include-tag allow-tip-sha1-in-want allow-reachable-sha1-in-want filter';
const PUSH = 'report-status delete-refs side-band-64k quiet atomic ofs-delta push-options';

export async function advertiseFetch(exchange: Exchange, visit: Visit): Promise<void> {
  const snapshot = await visit.snapshot();
  const format = `object-format=${snapshot.hash.name}`;
  if (exchange.isVersion2) return exchange.packets(advertisement(snapshot.hash, OURS));
  const refs = await snapshot.refs();
  const head = refs.get('HEAD')?.value;
  const symref = head?.kind === 'symref' ? [`symref=HEAD:${head.target}`] : [];
  function* lines(): Generator<ByteString> {
    for (const { name, value } of refs.scan()) {
      const resolved = resolveRef(refs, value);
      if (resolved) yield `${resolved.id} ${name}`;
      if (resolved?.peeled) yield `${resolved.peeled} ${name}^{}`;
    }
  }
  const capabilities = [FETCH_V0, ...symref, format, ...OURS];
  await exchange.packets(['# service=git-upload-pack', FLUSH]);
  await writeLines(exchange, withCapabilities(lines(), capabilities, snapshot.hash.zero), {
    snapshot,
    question: 'all',
  });
}

export async function advertisePush(exchange: Exchange, visit: Visit): Promise<void> {
  const snapshot = await visit.find();
  if (snapshot) refuseIfMirror(snapshot.manifest);
  const records = (await snapshot?.refs())?.scan('refs/') ?? [];
  function* lines(): Generator<ByteString> {
    // In a SHA-256 repository git 2.39 rejects a SHA-1 "capabilities^{}" line, but skips a have that it lacks.
    // Other clients get the usual line, since a strict parser allows nothing else after the zero id.
    if (!snapshot && exchange.request.headers['user-agent']?.startsWith('git/2.')) yield `${SHA1.zero} .have`;
    for (const { name, value } of records) if (value.kind === 'id') yield `${value.id} ${name}`;
  }
  // The first push chooses the object format.
  const hashes = snapshot ? [snapshot.hash] : [SHA1, SHA256];
  const capabilities = [PUSH, ...hashes.map(({ name }) => `object-format=${name}`), ...OURS];
  await exchange.packets(['# service=git-receive-pack', FLUSH]);
  await writeLines(exchange, withCapabilities(lines(), capabilities, hashes[0].zero));
}

/** The `ls-refs` command of protocol version 2. */
export async function lsRefs(exchange: Exchange, snapshot: Snapshot, args: ByteString[]): Promise<void> {
  const refs = await snapshot.refs();
  const query = new RefQuery(args);
  function* lines(records: Iterable<RefRecord>): Generator<ByteString> {
    for (const { name, value } of records) {
      const line = query.line(
        name,
        resolveRef(refs, value),
        value.kind === 'symref' ? value.target : undefined,
      );
      if (line) yield line;
    }
  }
  await writeLines(exchange, lines(listRefs(refs, query.prefixes)), {
    snapshot,
    question: JSON.stringify(query),
  });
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

/** An answer that fits one write is kept for the next client with the same `question`. */
async function writeLines(
  exchange: Exchange,
  lines: Iterable<ByteString>,
  repeated?: { snapshot: Snapshot; question: string },
): Promise<void> {
  const caches = repeated?.snapshot.storage.caches;
  let key = repeated && `refs ${repeated.snapshot.identity} ${repeated.question}`;
  const known = key && caches?.recall<Buffer>(key);
  if (known) return exchange.write([known]);
  const pace = new TimeSlice(exchange.signal);
  const batch: Packet[] = [];
  for (const line of lines) {
    if (batch.push(line) < LINES_PER_WRITE) continue;
    key = undefined;
    await exchange.packets(batch.splice(0));
    if (pace.due) await pace.yield();
  }
  const last = encodePackets([...batch, FLUSH]);
  if (key) caches?.keep(key, last, last.buffer.byteLength);
  await exchange.write([last]);
}
