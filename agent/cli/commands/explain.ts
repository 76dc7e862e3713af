import type { Command } from 'commander';
import { ago, size } from '../../../shared/format.ts';
import type { ExchangeReport } from '../../client/explain-api.ts';
import { exchangeFacts, exchangeTitle, NO_EXCHANGE, roundTripsNote } from '../../commands/explain-text.ts';
import { print, printJson } from '../output.ts';
import { repositoryPath, withAgent } from '../session.ts';

export function addExplain(program: Command): void {
  program
    .command('explain')
    .description("show how this repository's last fetch or push was negotiated")
    .option('--json', 'print JSON, with a piece of the commit graph')
    .action(({ json }: { json?: boolean }) =>
      withAgent(async (client, signal) => {
        const explanation = await client.call('explain', { path: repositoryPath() }, { signal });
        if (json) printJson(explanation);
        else print(...(explanation.exchange ? exchangeLines(explanation.exchange) : [NO_EXCHANGE]));
      }),
    );
}

function exchangeLines(exchange: ExchangeReport): string[] {
  const { at, milliseconds, roundTrips, objects, bytesSent, bytesReceived } = exchange;
  const facts = [
    ['Round trips', `${roundTrips} ${roundTripsNote(exchange)}`.trim()],
    ['Objects', String(objects)],
    ['Bytes', `${size(bytesSent)} sent, ${size(bytesReceived)} received`],
    ...exchangeFacts(exchange),
  ];
  const width = Math.max(...facts.map(([label]) => label.length));
  return [
    `${exchangeTitle(exchange)}, ${ago(at)}, in ${milliseconds} ms`,
    ...facts.map(([label, text]) => `  ${label.padEnd(width)}  ${text}`),
  ];
}
