// The JSON that a node sends to the endpoint of a push check, and the JSON that it takes back. See docs/push-checks.md.
import * as v from 'valibot';
import { decodeText, printable } from '../../shared/bytes.ts';
import type { ReceivedPush } from '../push/received-push.ts';
import type { ValidUpdate } from '../repository/ref-transaction.ts';
import type { EndpointAnswer } from './endpoint-client.ts';

const VERSION = 1;
export const MAX_ANSWER_BYTES = 1024 * 1024;
const MAX_MESSAGE_LINES = 100;
const MAX_MESSAGE_LENGTH = 10_000;
const MAX_REASON_LENGTH = 300;

/** An unknown field is an error, because a misspelt `refuse` would otherwise accept the push. */
const ANSWER = v.strictObject({
  accept: v.boolean(),
  message: v.nullish(v.string(), ''),
  refuse: v.nullish(v.array(v.strictObject({ ref: v.string(), reason: v.nullish(v.string(), '') })), []),
});

interface CheckRequest {
  push: ReceivedPush;
  /** The updates that nothing has refused so far. */
  updates: readonly ValidUpdate[];
  check: { id: string; timeoutSeconds: number };
  repositoryUrl: string;
  token: string;
}

/** An endpoint's decision. Its text is safe to show. */
export interface Verdict {
  lines: string[];
  /** The refused refs by their names as the request had them, each with a reason that may be empty. */
  reasons: Map<string, string>;
}

export async function encodeCheckRequest(request: CheckRequest): Promise<Buffer> {
  const { push, updates, check, repositoryUrl, token } = request;
  const { credential, atomic, options = [], restoredVersion } = push.request;
  const { manifest, hash } = push.latest;
  const head = (await push.latest.refs()).get('HEAD')?.value;
  const body = {
    version: VERSION,
    check: check.id,
    time: new Date().toISOString(),
    timeoutSeconds: check.timeoutSeconds,
    action: restoredVersion === undefined ? 'push' : 'restore',
    repository: {
      name: manifest.name,
      url: repositoryUrl,
      objectFormat: hash.name,
      defaultBranch: head?.kind === 'symref' ? decodeText(head.target) : null,
    },
    pusher: credential ? { name: credential.name, kind: credential.kind, id: credential.id } : null,
    updates: updates.map(({ name, oldId, newId, forced }) => ({
      ref: decodeText(name),
      oldId,
      newId,
      created: oldId === hash.zero,
      deleted: newId === hash.zero,
      forced,
    })),
    atomic,
    options,
    token,
  };
  return Buffer.from(JSON.stringify(body));
}

/** Returns what is wrong with an answer that is no verdict. That never quotes the answer, which may be any page. */
export function parseCheckAnswer(answer: EndpointAnswer, updates: readonly ValidUpdate[]): Verdict | string {
  if (answer.status !== 200) return `has the HTTP status ${answer.status} instead of 200`;
  if (answer.isTruncated) return `is longer than ${MAX_ANSWER_BYTES} bytes`;
  const parsed = v.safeParse(
    v.pipe(v.string(), v.parseJson(), ANSWER),
    new TextDecoder().decode(answer.body),
  );
  if (!parsed.success) return problemOf(parsed.issues[0]);
  const { accept, message, refuse } = parsed.output;
  const refs = new Set(updates.map(({ name }) => decodeText(name)));
  if (refuse.some(({ ref }) => !refs.has(ref)))
    return 'refuses a ref that is not among the updates, which have full names such as refs/heads/main';

  const lines = linesOf(message);
  const summary = firstLine(message);
  const reasons = new Map(accept ? [] : [...refs].map((ref) => [ref, summary]));
  for (const { ref, reason } of refuse) reasons.set(ref, firstLine(reason) || summary);
  return { lines, reasons };
}

function problemOf(issue: v.BaseIssue<unknown>): string {
  const path = v.getDotPath(issue);
  if (!path) return 'is not a JSON object';
  const field = `the field "${printable(path.slice(0, 40))}"`;
  if (issue.expected === 'never') return `has ${field}, which version ${VERSION} does not define`;
  return issue.input === undefined ? `lacks ${field}` : `has a wrong type in ${field}`;
}

function linesOf(text: string): string[] {
  const whole = text.trimEnd();
  const lines = whole ? whole.slice(0, MAX_MESSAGE_LENGTH).split(/\r?\n/) : [];
  const isCut = whole.length > MAX_MESSAGE_LENGTH || lines.length > MAX_MESSAGE_LINES;
  const kept = lines.slice(0, MAX_MESSAGE_LINES).map((line) => printable(line.replaceAll('\t', '    ')));
  return isCut ? [...kept, '(The rest of this message is left out.)'] : kept;
}

function firstLine(text: string): string {
  const [line = ''] = linesOf(text.trimStart());
  return line.length > MAX_REASON_LENGTH ? `${line.slice(0, MAX_REASON_LENGTH)}...` : line;
}
