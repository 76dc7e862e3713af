// The requests that git makes for a fetch or a push, without the cost of starting it.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { Agent, request } from 'node:http';
import { DELIMITER, encodePackets, FLUSH } from '../../shared/protocol/pkt-line.ts';

export const ZERO = '0'.repeat(40);
const agent = new Agent({ keepAlive: true, timeout: 4000 });

/** An answer as it came, so that reading it can be left until after the timing. */
export type Answer = Buffer[];

async function send(url: string, type?: string, body?: Buffer): Promise<Answer> {
  const headers = { 'git-protocol': 'version=2', ...(type && { 'content-type': type }) };
  const method = body ? 'POST' : 'GET';
  const [response] = await once(request(url, { method, headers, agent }).end(body), 'response');
  const parts = [];
  response.on('data', (part) => parts.push(part));
  await once(response, 'end');
  assert.equal(response.statusCode, 200);
  return parts;
}

const post = (url: string, service: string, body: Buffer) =>
  send(`${url}/${service}`, `application/x-${service}-request`, body);

const command = (name: string, args: string[]) =>
  encodePackets([`command=${name}`, DELIMITER, ...args, FLUSH]);

export const listRequest = (prefixes: string[]) =>
  command('ls-refs', ['peel', 'symrefs', ...prefixes.map((prefix) => `ref-prefix ${prefix}`)]);

export const fetchRequest = (args: string[]) =>
  command('fetch', ['thin-pack', 'ofs-delta', 'include-tag', 'no-progress', ...args, 'done']);

export function advertisement(url: string, service: 'git-upload-pack' | 'git-receive-pack') {
  return send(`${url}/info/refs?service=${service}`);
}

export function listOverHttp(url: string, prefixes: string[]) {
  return post(url, 'git-upload-pack', listRequest(prefixes));
}

export function fetchOverHttp(url: string, args: string[]) {
  return post(url, 'git-upload-pack', fetchRequest(args));
}

/** The pack in an answer, whose checksum must be right. */
export function packIn(answer: Answer) {
  const bytes = Buffer.concat(answer);
  const parts = [];
  for (
    let at = bytes.indexOf('packfile\n') + 9, length;
    (length = parseInt(bytes.toString('latin1', at, at + 4), 16));
    at += length
  )
    if (bytes[at + 4] === 1) parts.push(bytes.subarray(at + 5, at + length));
  const pack = Buffer.concat(parts);
  assert.deepEqual(
    createHash('sha1').update(pack.subarray(0, -20)).digest(),
    pack.subarray(-20),
    bytes.toString('latin1', 0, 200),
  );
  return pack;
}

/** Each update is a ref, its old id and its new one. `receivePack` takes the request and gives the report. */
export async function pushBy(
  receivePack: (body: Buffer) => Promise<Buffer>,
  updates: string[][],
  pack: Buffer,
) {
  const lines = updates.map(([ref, from, to], at) => `${from} ${to} ${ref}${at ? '' : '\0report-status'}`);
  const report = (await receivePack(Buffer.concat([encodePackets([...lines, FLUSH]), pack]))).toString();
  assert.equal(report.match(/^[0-9a-f]{4}ok refs\//gm)?.length, updates.length, report.slice(0, 500));
}

export function pushOverHttp(url: string, updates: string[][], pack: Buffer) {
  return pushBy(async (body) => Buffer.concat(await post(url, 'git-receive-pack', body)), updates, pack);
}
