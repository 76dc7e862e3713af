import { GitConfig } from '../../../agent/git/config.ts';
import { Repository } from '../../../agent/git/repository.ts';
import { Connection } from '../../../agent/remote/connection.ts';
import { ExchangeLog } from '../../../agent/transfer/exchange.ts';
import { negotiatedFetch } from '../../../agent/transfer/negotiation/fetch.ts';
import { pushUpdates } from '../../../agent/transfer/push/push.ts';
import { toHex } from '../../../shared/git/object.ts';
import type { Sandbox } from '../../support/sandbox.ts';

/** The agent's negotiation in this process, on a connection whose requests are noted and whose filters can be spoilt. */
export async function negotiator(box: Sandbox, url: string, repo: string) {
  const connection = new Connection(new URL(url));
  box.defer(() => connection.close());
  const repository = await Repository.locate(box.path(repo));
  const exchanges = new ExchangeLog(box.path('exchanges'), () => {});
  const job = async () => ({ repository, connection, exchanges, config: await GitConfig.read(repository) });

  /** Those of the last fetch or push. */
  const requests = [];
  const open = connection.open.bind(connection);
  connection.open = (request, signal) => (requests.push(request), open(request, signal));

  return {
    connection,
    requests,
    /** The commits that each request named as common. */
    offers: () => requests.map(({ fetch, push }) => (fetch ? fetch.haves : push.assumed).map(toHex).sort()),
    report: () => exchanges.last(repository.gitDir)!.report,

    /** Replaces the filters with one whose every bit is `bit`. */
    fill(bit: 0 | 1) {
      const filters = [{ bits: Buffer.alloc(32, bit * 255), hashes: 3 }];
      connection.filters.apply({ cursor: connection.refs!.cursor, filtersComplete: true, filters });
    },

    /** Fetches `want`, and proves that its history is whole. */
    async fetch(want: string) {
      requests.length = 0;
      await negotiatedFetch({
        ...(await job()),
        wants: [want],
        options: { thin: true },
        receive: (input) => repository.git(['index-pack', '--stdin', '--fix-thin'], { input }),
      });
      await repository.git(['rev-list', '--objects', '--quiet', want], { env: { GIT_GRAFT_FILE: '' } });
    },

    async push(updates, more = {}) {
      requests.length = 0;
      return (await pushUpdates({ ...(await job()), updates, ...more })).map(({ refusal }) => refusal);
    },
  };
}

/** Adds `count` commits to a branch, with clocks that run backwards. Returns the last. */
export async function addCommits(box: Sandbox, repo: string, branch: string, from: string, count: number) {
  const commits = Array.from({ length: count }, (_, at) =>
    [
      `commit refs/heads/${branch}`,
      `committer Test <test@example.com> ${1_500_000_000 - at} +0000`,
      `data <<END\n${branch} ${at}\nEND`,
      ...(at === 0 ? [`from ${from}`] : []),
      `M 644 inline ${branch}.txt\ndata <<END\n${at}\nEND\n`,
    ].join('\n'),
  );
  await box.gitBytes(repo, ['fast-import', '--quiet'], { input: commits.join('\n') });
  return box.git(repo, 'rev-parse', branch);
}
