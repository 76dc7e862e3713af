import { createHash, createHmac, timingSafeEqual } from 'node:crypto';
import { DhtError } from '../../shared/errors.ts';

/** GitHub sends no larger event. */
const MAX_BODY_BYTES = 25 * 2 ** 20;

/** An event from an upstream's host, with the proof of the secret in whichever form that host sends. */
export interface WebhookEvent {
  body: AsyncIterable<Buffer>;
  githubSignature: string;
  giteaSignature: string;
  gitlabToken: string;
}

/** Throws unless the event proves that its sender has the secret. The event's content is not parsed. */
export async function verifyWebhook(
  event: WebhookEvent,
  secret = '',
  advice = '"git dht repo mirror" shows the secret',
): Promise<void> {
  const hmac = createHmac('sha256', secret);
  let bytes = 0;
  for await (const data of event.body) {
    if ((bytes += data.length) > MAX_BODY_BYTES) {
      const message = `an event may have at most ${MAX_BODY_BYTES} bytes`;
      throw new DhtError('too-large', message, { limit: MAX_BODY_BYTES });
    }
    hmac.update(data);
  }
  const signature = hmac.digest('hex');
  const proved =
    equal(event.githubSignature, `sha256=${signature}`) ||
    equal(event.giteaSignature, signature) ||
    equal(event.gitlabToken, secret);
  if (secret && proved) return;
  // Anyone may send an event, so the answer does not say whether the repository exists.
  throw new DhtError('webhook-secret-wrong', 'the secret is wrong, or this is not a mirror', { advice });
}

function equal(a: string, b: string): boolean {
  const digest = (text: string): Buffer => createHash('sha256').update(text).digest();
  return timingSafeEqual(digest(a), digest(b));
}
