import { createHash } from 'node:crypto';
import { buffer } from 'node:stream/consumers';
import { Readable } from 'node:stream';
import type { HttpClient } from 'isomorphic-git';
import { send, type HttpUpstream } from './http-line.ts';
import { MIRRORED } from './upstream.ts';

/**
 * A hash of the upstream's branches and tags, or undefined if they cannot be listed this way. In protocol
 * version 2 a host sends only those, and not the many refs of its reviews.
 */
export async function fingerprint(upstream: HttpUpstream, signal: AbortSignal): Promise<string | undefined> {
  const { listServerRefs } = await import('isomorphic-git');
  const http: HttpClient = {
    async request({ url, method, headers, body }) {
      const response = await send(upstream, url, {
        headers,
        body: body && (await buffer(Readable.from(body))),
        signal,
      });
      const { statusCode = 0, statusMessage = '' } = response;
      const content = Readable.from([await buffer(response)])[Symbol.asyncIterator]();
      return {
        url,
        method,
        statusCode,
        statusMessage,
        headers: response.headers as Record<string, string>,
        body: content,
      };
    },
  };
  try {
    const hash = createHash('sha256');
    for (const prefix of MIRRORED)
      hash.update(JSON.stringify(await listServerRefs({ http, url: upstream.url, prefix })));
    return hash.digest('hex');
  } catch {
    return undefined;
  }
}
