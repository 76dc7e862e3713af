// An exchange in words, for the terminal and the editor alike.
import type { ExchangeReport, PlanReport } from '../client/explain-api.ts';

export const NO_EXCHANGE = 'The agent has not yet fetched into this repository or pushed from it.';

const number = (amount: number): string => amount.toLocaleString('en-US');
const some = (amount: number, noun: string): string => `${number(amount)} ${noun}${amount === 1 ? '' : 's'}`;

export function exchangeTitle({ kind, origin, url }: ExchangeReport): string {
  if (kind === 'push') return `Push to ${url}`;
  return `${{ prefetch: 'Prefetch', git: 'Fetch', clone: 'Clone' }[origin]} from ${url}`;
}

/** Git lists the refs before it says what it wants, which a prefetch never has to. */
export function roundTripsNote({ origin }: ExchangeReport): string {
  return origin === 'prefetch' ? '' : 'besides any listing of refs';
}

/** How the objects were chosen and what the filters did, as labelled sentences. */
export function exchangeFacts(exchange: ExchangeReport): [label: string, text: string][] {
  const { kind, plan, wants, haves, refused } = exchange;
  const offered =
    kind === 'push'
      ? `${some(wants, 'tip')} pushed, ${some(haves, 'commit')} assumed common`
      : `${some(wants, 'want')}, ${some(haves, 'have')}`;
  return [
    ...(plan ? planFacts(plan) : []),
    ['Negotiation', offered + (refused > 0 ? `; the cluster refused ${some(refused, 'update')}` : '')],
    ...filterFacts(exchange),
  ];
}

function planFacts(plan: PlanReport): [string, string][] {
  const { strategy, reason, estimates, commitsVisited, treesVisited = 0, cachedAnswer } = plan;
  const facts: [string, string][] = [['Strategy', `${strategy}: ${reason}`]];
  if (estimates.length > 0) {
    const costs = estimates.map(({ strategy: name, treeReads, padded }) =>
      padded ? `${name} unknown (the tree was only sampled)` : `${name} ${number(treeReads)}`,
    );
    facts.push(['Estimated tree reads', costs.join(', ')]);
  }
  if (commitsVisited !== undefined) {
    const earlier = cachedAnswer ? ', for an identical request whose answer was reused' : '';
    facts.push(['Visited', `${some(commitsVisited, 'commit')} and ${some(treesVisited, 'tree')}${earlier}`]);
  }
  return facts;
}

function filterFacts({ kind, filter, falsePositives }: ExchangeReport): [string, string][] {
  if (!filter) return [['Filter', 'not used']];
  const { skipped, commitsChecked, falsePositivesCaught } = filter;
  const verdict = kind === 'push' ? 'found new' : 'skipped as local-only';
  const errors = [
    falsePositivesCaught > 0 ? `${number(falsePositivesCaught)} caught here` : [],
    falsePositives > 0 ? `${number(falsePositives)} denied by the node, which cost a round trip` : [],
  ].flat();
  return [
    ['Filter', `${some(skipped, 'commit')} ${verdict}, of ${number(commitsChecked)} checked`],
    ['False positives', errors.join('; ') || 'none'],
  ];
}
