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

export function describeExchange(name: string, { exchange, graph }: Explanation): Report {
  if (!exchange || !graph)
    return notice(name, `${words.NO_EXCHANGE} The next prefetch or Git DHT: Push will appear here.`);
  const { at, milliseconds, roundTrips, objects, bytesSent, bytesReceived } = exchange;
  const figures = [
    ['Round trips', String(roundTrips), words.roundTripsNote(exchange)],
    ['Objects', objects.toLocaleString('en-US')],
    ['Sent', size(bytesSent)],
    ['Received', size(bytesReceived)],
  ].map(
    ([label, value, note]) =>
      html`<div>
        <dt>${label}</dt>
        <dd>${value}</dd>
        ${note && html`<dd class="note">${note}</dd>`}
      </div>`,
  );
  const facts = words.exchangeFacts(exchange).map(
    ([label, text]) =>
      html`<dt>${label}</dt>
        <dd>${text}</dd>`,
  );
  const summary = `${words.exchangeTitle(exchange)}, ${formatTime(at)}, in ${milliseconds.toLocaleString('en-US')} ms`;
  const content = html`<h1>${name}</h1>
    <p class="quiet">${summary}</p>
    <dl class="figures">${figures}</dl>
    <h2>Plan</h2>
    <dl class="facts">${facts}</dl>
    <h2 id="commits">Commits</h2>
    ${drawGraph(graph, exchange.kind)}`;
  return { content, summary };
}
