import { Command } from 'commander';
import { printable } from '../shared/bytes.ts';
import { DhtError } from '../shared/errors.ts';
import { VERSION } from '../shared/version.ts';
import { addCa } from './cli/ca.ts';
import { addCopy } from './cli/copy.ts';
import { addKey } from './cli/key.ts';
import { addOidc } from './cli/oidc.ts';
import { addServe } from './cli/serve.ts';
import { addToken } from './cli/token.ts';

const program = new Command('git-dht-node').description('A node of a Git DHT cluster').version(VERSION);
addServe(program);
addToken(program);
addKey(program);
addOidc(program);
addCa(program);
addCopy(program);

program.parseAsync().catch((error: unknown) => {
  console.error(`git-dht-node: ${printable(DhtError.from(error).message)}`);
  process.exitCode = 1;
});
