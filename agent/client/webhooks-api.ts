// The part of the API that manages a repository's webhooks. Times are Unix milliseconds.
import type { Scope } from './cluster-api.ts';

export interface WebhookName {
  id: string;
  /** Without its user and password, and with `?...` in place of a query. */
  endpoint: string;
}

export interface WebhookAttempt {
  /** The header X-GitHub-Delivery. It is empty if the node could not prepare the event. */
  delivery: string;
  ref: string;
  /** The update's version in the ref history. */
  version: number;
  time: number;
  milliseconds: number;
  /** The HTTP status, if the endpoint answered. */
  status?: number;
  /** Why the attempt failed, if it did. */
  error?: string;
}

export interface Webhook extends WebhookName {
  created: number;
  /** How many updates wait for delivery. The count stops at 1000. */
  pending: number;
  /** How many attempts in a row have failed. */
  failures: number;
  /** After a failure, when the next attempt is due. */
  retryAt?: number;
  /** The last ten, newest first. */
  attempts: WebhookAttempt[];
  /** The last five purges of history that dropped undelivered updates or their old values, newest first. */
  gaps: { time: number; updates: number }[];
}

export interface WebhookMethods {
  /**
   * Has each later update of a ref posted to `endpoint`. Without a `secret`, the node makes one and returns it this once.
   * If the hook exists, which `endpoint` may then name by its id, it is retried at once and gets any new `secret`.
   */
  addWebhook(params: Scope & { endpoint: string; secret?: string }): {
    url: string;
    hook: WebhookName;
    created: boolean;
    secret?: string;
  };
  listWebhooks(params: Scope): { url: string; hooks: Webhook[] };
  /** Removes the hook that has `endpoint` as its endpoint or id, or `all`. What they have not delivered is dropped. */
  removeWebhook(params: Scope & { endpoint?: string; all?: boolean }): {
    url: string;
    removed: WebhookName[];
  };
}
