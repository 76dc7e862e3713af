// Describes a fetch or push in words, for both the command line and the editor.
import type { ExchangeReport, PlanReport } from '../client/explain-api.ts';

export const NO_EXCHANGE = 'The agent has not yet fetched into this repository or pushed from it.';

export const NEGOTIATED_BY_GIT =
  'Git negotiated this prefetch with the remote by itself, so its round trips, bytes sent and plan were not measured.';

const grouped = (amount: number): string => amount.toLocaleString('en-US');
const count = (amount: number, noun: string): string =>
  `${grouped(amount)} ${noun}${amount === 1 ? '' : 's'}`;

export function exchangeTitle({ kind, origin, url }: ExchangeReport): string {
  if (kind === 'push') return `Push to ${url}`;
  return `${{ prefetch: 'Prefetch', git: 'Fetch', clone: 'Clone' }[origin]} from ${url}`;
}

/** The count of round trips leaves out the listing of refs, which git needs and a prefetch does not. */
export function roundTripsNote({ origin }: ExchangeReport): string {
  return origin === 'prefetch' ? '' : 'besides any listing of refs';
}

/** How the objects were chosen and what the filters did, as labelled sentences. */
export function exchangeFacts(exchange: ExchangeReport): [label: string, text: string][] {
  const { kind, plan, wants, haves, refused } = exchange;
  const offered =
    kind === 'push'
      ? `${count(wants, 'tip')} pushed, ${count(haves, 'commit')} assumed common`
      : `${count(wants, 'want')}, ${count(haves, 'have')}`;
  return [
    ...(plan ? planFacts(plan) : []),
    ['Negotiation', offered + (refused > 0 ? `; the cluster refused ${count(refused, 'update')}` : '')],
    ...filterFacts(exchange),
  ];
}

function planFacts(plan: PlanReport): [string, string][] {
  const { strategy, reason, estimates, commitsVisited, treesVisited = 0, cachedAnswer } = plan;
  const facts: [string, string][] = [['Strategy', `${strategy}: ${reason}`]];
  if (estimates.length > 0) {
    const costs = estimates.map(({ strategy: name, treeReads, padded }) =>
      padded ? `${name} unknown (the tree was only sampled)` : `${name} ${grouped(treeReads)}`,
    );
    facts.push(['Estimated tree reads', costs.join(', ')]);
  }
  if (commitsVisited !== undefined) {
    const earlier = cachedAnswer ? ', for an identical request whose answer was reused' : '';
    facts.push([
      'Visited',
      `${count(commitsVisited, 'commit')} and ${count(treesVisited, 'tree')}${earlier}`,
    ]);
  }
  return facts;
}

function filterFacts({ kind, filter, falsePositives }: ExchangeReport): [string, string][] {
  if (!filter) return [['Filter', 'not used']];
  const { skipped, commitsChecked, falsePositivesCaught } = filter;
  const outcome = kind === 'push' ? 'found new' : 'skipped as local-only';
  const errors = [
    falsePositivesCaught > 0 ? `${grouped(falsePositivesCaught)} caught here` : [],
    falsePositives > 0 ? `${grouped(falsePositives)} denied by the node, which cost a round trip` : [],
  ].flat();
  return [
    ['Filter', `${count(skipped, 'commit')} ${outcome}, of ${grouped(commitsChecked)} checked`],
    ['False positives', errors.join('; ') || 'none'],
  ];
}
