import { decodeText, encodeText, fromByteString } from '../../../shared/bytes.ts';
import { DhtError } from '../../../shared/errors.ts';
import { converse } from '../../cluster/converse.ts';
import type { Handlers } from './handler.ts';
import { forOneIn } from './scope.ts';

export const setHeadMethods = {
  async setHead({ branch, ...scope }, { agent, signal }) {
    if (typeof branch !== 'string' || !branch) throw new DhtError('INVALID', 'give the name of a branch');
    const head = encodeText(branch.startsWith('refs/heads/') ? branch : `refs/heads/${branch}`);
    await forOneIn(scope, agent, (connection) =>
      converse(connection, { setHead: { branch: fromByteString(head) } }, { signal }),
    );
    return { head: decodeText(head) };
  },
} satisfies Partial<Handlers>;
