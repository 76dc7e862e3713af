export interface Update {
  ref: string;
  before: string;
  after: string;
}

export interface Observed {
  /** The ref history since the hook was added, by version and then by name. */
  history: (Update & { version: number })[];
  /** The updates that a pusher was told had been made. */
  acknowledged: Update[];
  /** What the receiver has recorded, in that order. */
  received: (Update & { version: number; id: string })[];
}

const changeOf = ({ ref, before, after }: Update) => `${ref} ${before}..${after}`;
const keyOf = (update) => `version ${update.version} ${changeOf(update)}`;

/** Names each update that was lost, invented or first received out of order, and each id that is not one update's own. */
export function violations({ history, acknowledged, received }: Observed) {
  const found: string[] = [];
  const arrived = new Set(received.map(changeOf));
  for (const change of acknowledged.map(changeOf))
    if (!arrived.has(change)) found.push(`acknowledged and lost: ${change}`);

  const ranks = new Map(history.map((update, rank) => [keyOf(update), rank]));
  const [ids, owners] = [new Map<string, string>(), new Map<string, string>()];
  let highest = -1;
  for (const event of received) {
    const [key, { id }] = [keyOf(event), event];
    const rank = ranks.get(key);
    if (rank === undefined) found.push(`not in the history: ${key}`);
    else if (!ids.has(key) && rank < highest) found.push(`out of order: ${key}`);
    if ((ids.get(key) ?? id) !== id || (owners.get(id) ?? key) !== key) found.push(`wrong id: ${key}`);
    highest = Math.max(highest, rank ?? -1);
    ids.set(key, id);
    owners.set(id, key);
  }
  for (const key of ranks.keys()) if (!ids.has(key)) found.push(`lost: ${key}`);
  return found;
}
