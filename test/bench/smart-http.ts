// The one request of a fetch or a push that carries the pack, without the cost of starting git.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { Agent, request } from 'node:http';
import { DELIMITER, encodePackets, FLUSH } from '../../shared/git/pkt-line.ts';

export const ZERO = '0'.repeat(40);
const agent = new Agent({ keepAlive: true, timeout: 4000 });

async function post(url: string, service: string, body: Buffer): Promise<Buffer[]> {
  const headers = { 'content-type': `application/x-${service}-request`, 'git-protocol': 'version=2' };
  const [response] = await once(
    request(`${url}/${service}`, { method: 'POST', headers, agent }).end(body),
    'response',
  );
  const parts = [];
  await once(
    response.on('data', (part) => parts.push(part)),
    'end',
  );
  assert.equal(response.statusCode, 200);
  return parts;
}

/** Returns the answer as it came, so that reading it can be left until after the timing. */
export function fetchOverHttp(url: string, args: string[]) {
  const usual = ['thin-pack', 'ofs-delta', 'include-tag', 'no-progress'];
  return post(
    url,
    'git-upload-pack',
    encodePackets(['command=fetch', DELIMITER, ...usual, ...args, 'done', FLUSH]),
  );
}

/** The pack in an answer, whose checksum must be right. */
export function packIn(answer: Buffer[]) {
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

export async function pushOverHttp(url: string, ref: string, from: string, to: string, pack: Buffer) {
  const body = Buffer.concat([encodePackets([`${from} ${to} ${ref}\0report-status`, FLUSH]), pack]);
  const report = Buffer.concat(await post(url, 'git-receive-pack', body)).toString();
  assert(report.includes(`ok ${ref}\n`), report);
}
