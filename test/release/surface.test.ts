// What can be read from a build without a node or an agent. mixed-versions.test.ts has the rest of the surface.
import { describe, test } from 'vitest';
import { sandbox } from '../support/sandbox.ts';
import { CURRENT, RELEASES, type Build } from './releases.ts';
import {
  clientDeclarations,
  commandLine,
  environmentVariables,
  expectKept,
  gitSettings,
  manifests,
  namesInSource,
  protobufFields,
} from './surface.ts';

describe.each(RELEASES)('the current code keeps, of the release $name,', (release) => {
  async function compare(extract: (build: Build) => string[] | Promise<string[]>, ...examples: string[]) {
    expectKept(await extract(release), await extract(CURRENT), examples);
  }

  test('the subcommands, arguments and flags of git dht', () =>
    compare(
      (build) => commandLine(sandbox(), build, 'git-dht'),
      'git-dht clone -q',
      'git-dht clone argument 2 is optional',
      'git-dht repo mirror --interval VALUE',
    ));

  test('the subcommands, arguments and flags of git-dht-node', () =>
    compare(
      (build) => commandLine(sandbox(), build, 'git-dht-node'),
      'git-dht-node serve --listen VALUE',
      'git-dht-node token create argument 2 repeats',
    ));

  test('the values that agent/client/index.ts exports', () =>
    compare(
      async (build) =>
        Object.entries(await build.clientLibrary()).map(([name, value]) => `${name}: ${typeof value}`),
      'AgentClient: function',
      'TRUST_LOGIN: string',
    ));

  test('the types that agent/client/index.ts exports, with each method, event and field of the API', () =>
    compare(
      clientDeclarations,
      'type Scope',
      'AgentClient.startOrJoin(1).daemonPath: string',
      'Methods.history(1).page: string',
      'Methods.status().repositories[].remotes[].lastFailure.code: "NOT_FOUND"',
      'AgentEvent("prefetched").moved[].newId: string',
    ));

  test('the name, number and type of each field on the wire', () =>
    compare((build) => protobufFields(build, 'wire.proto', { names: true }), 'Failure 1 string code'));

  test('the number and type of each stored field', () =>
    compare((build) => protobufFields(build, 'stored.proto', { names: false }), 'Manifest 1 uint32'));

  test('the environment variables and Git settings', () => {
    const { variables, settings } = namesInSource(CURRENT);
    const examples = ['GIT_DHT_HOME', 'GIT_DHT_MAX_PACK_MIB', 'ETCD_PASSWORD'];
    expectKept(environmentVariables(release), variables, examples);
    expectKept(gitSettings(release), settings, ['dhtvia', 'trustlogin', 'sslcainfo', 'fsckobjects']);
  });

  test("the executables, and the extension's settings, commands and views", () =>
    compare(
      manifests,
      'executable git-remote-dht at dist/bin/git-remote-dht',
      'setting gitDht.newRepositories may be ask',
      'command gitDht.signIn',
      'view gitDht.sync',
    ));
});
