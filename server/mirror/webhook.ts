import { createHash, createHmac, timingSafeEqual } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import { DhtError } from '../../shared/errors.ts';
import type { Visit } from '../service/visit.ts';
import { readSettings } from './records.ts';

/** GitHub sends none larger. */
const MAX_BODY_BYTES = 25 * 2 ** 20;

/** Starts a sync if GitHub, GitLab or Gitea proves that it has the mirror's secret. The event itself is not read. */
export async function serveWebhook(request: IncomingMessage, visit: Visit): Promise<void> {
  const secret = (await visit.find()) && (await readSettings(visit.repository))?.webhookSecret;
  const hmac = createHmac('sha256', secret ?? '');
  let bytes = 0;
  for await (const data of request as AsyncIterable<Buffer>) {
    if ((bytes += data.length) > MAX_BODY_BYTES)
      throw new DhtError('too-large', `an event may have ${MAX_BODY_BYTES} bytes`);
    hmac.update(data);
  }
  const signature = hmac.digest('hex');
  const proofs = {
    'x-hub-signature-256': `sha256=${signature}`,
    'x-gitea-signature': signature,
    'x-gitlab-token': secret ?? '',
  };
  const digest = (text: unknown): Buffer => createHash('sha256').update(String(text)).digest();
  // The same answer whether or not the repository exists, since anyone may ask.
  if (
    !secret ||
    !Object.entries(proofs).some(([name, proof]) =>
      timingSafeEqual(digest(request.headers[name]), digest(proof)),
    )
  )
    throw new DhtError(
      'webhook-secret-wrong',
      'the secret is wrong, or this is no mirror; "git dht repo mirror" shows it',
    );
  void visit.services.mirrors.sync(visit.repository);
}
