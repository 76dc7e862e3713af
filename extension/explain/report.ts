import type { Explanation } from '../../agent/client/explain-api.ts';
import * as words from '../../agent/commands/explain-text.ts';
import { size } from '../../shared/format.ts';
import { formatTime } from '../ui/text.ts';
import { drawGraph } from './graph.ts';
import { html, type Markup } from './markup.ts';

export interface Report {
  content: Markup;
  /** What a screen reader says when this replaces another. */
  summary: string;
}

export function notice(name: string, message: string): Report {
  return {
    content: html`<h1>${name}</h1>
      <p>${message}</p>`,
    summary: message,
  };
}

export function agentNotice(name: string, down: boolean): Report {
  const remedy = 'Start it with Git DHT: Restart Agent, and this page will follow.';
  return notice(name, down ? `The agent is not running. ${remedy}` : 'The agent is starting.');
}

/** Says what the page leaves out, so that an old exchange is not taken for the user's last fetch. */
function scopeNote(usesHelper: boolean): string {
  return usesHelper
    ? 'This page shows prefetches, and each fetch or push over a dht:: remote, that moved objects.'
    : "This page shows prefetches that downloaded objects, and Git DHT: Push to a cluster. The editor's own fetch and push do not go through the agent, so they do not appear.";
}

function drawFigures(figures: string[][]): Markup[] {
  return figures.map(
    ([label, value, note]) =>
      html`<div>
        <dt>${label}</dt>
        <dd>${value}</dd>
        ${note && html`<dd class="note">${note}</dd>`}
      </div>`,
  );
}

/** `usesHelper` is true if the repository has a `dht::` remote. */
export function describeExchange(
  name: string,
  { exchange, graph }: Explanation,
  usesHelper: boolean,
): Report {
  const scope = scopeNote(usesHelper);
  if (!exchange || !graph) return notice(name, `${words.NO_EXCHANGE} ${scope}`);
  const { at, milliseconds, roundTrips, objects, bytesSent, bytesReceived } = exchange;
  const summary = `${words.exchangeTitle(exchange)}, ${formatTime(at)}, in ${milliseconds.toLocaleString('en-US')} ms`;
  const heading = html`<h1>${name}</h1>
    <p class="quiet">${summary}</p>`;
  if (exchange.negotiatedByGit) {
    const measured = drawFigures([
      ['Objects', objects.toLocaleString('en-US')],
      ['Stored', size(bytesReceived)],
    ]);
    const content = html`${heading}
      <dl class="figures">${measured}</dl>
      <p>${words.NEGOTIATED_BY_GIT}</p>
      <p class="quiet">${scope}</p>`;
    return { content, summary };
  }
  const figures = drawFigures([
    ['Round trips', String(roundTrips), words.roundTripsNote(exchange)],
    ['Objects', objects.toLocaleString('en-US')],
    ['Sent', size(bytesSent)],
    ['Received', size(bytesReceived)],
  ]);
  const facts = words.exchangeFacts(exchange).map(
    ([label, text]) =>
      html`<dt>${label}</dt>
        <dd>${text}</dd>`,
  );
  const content = html`${heading}
    <dl class="figures">${figures}</dl>
    <h2>Plan</h2>
    <dl class="facts">${facts}</dl>
    <h2>Commits</h2>
    ${drawGraph(graph, exchange.kind)}
    <p class="quiet">${scope}</p>`;
  return { content, summary };
}
