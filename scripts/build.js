// Generates the protobuf code, then bundles each executable into dist/ and the extension into extension/dist/.
import { build } from 'esbuild';
import { chmodSync, cpSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { pbjs } from 'protobufjs-cli';
import { CHECKOUT } from './checkout.js';

process.chdir(CHECKOUT);

/** Output in dist/, then its source. */
const executables = {
  'bin/git-dht': 'agent/cli/main.ts',
  'bin/git-dht-node': 'server/main.ts',
  'bin/git-remote-dht': 'agent/remote-helper/main.ts',
};
/** Large packages that few nodes need, so that the others do not have to parse them. */
const apart = {
  'lib/s3-client.js': '@aws-sdk/client-s3',
  'lib/isomorphic-git.js': 'isomorphic-git',
};
const modules = {
  ...apart,
  'lib/agent.js': 'agent/daemon/main.ts',
  'lib/tree-proof.js': 'agent/pack-cache/tree-proof/main.ts',
  'lib/node-worker.js': 'server/worker-main.ts',
};
const extensionModules = {
  '../extension/dist/lib/extension.js': 'extension/main.ts',
};
/** What the extension carries of dist/. It has no native module. */
const carried = ['lib/agent.js', 'lib/tree-proof.js', 'bin/git-dht', 'bin/git-remote-dht'];

async function generateProtobuf() {
  mkdirSync('shared/generated', { recursive: true });
  const flags =
    '-t static-module -w esm --dts --force-number --null-semantics --dependency protobufjs/minimal.js';
  const unused = ['create', 'verify', 'convert', 'delimited', 'typeurl', 'service'].map(
    (part) => `--no-${part}`,
  );
  for (const schema of readdirSync('shared/rpc/proto')) {
    const name = schema.replace('.proto', '');
    const output = ['-r', name, '-o', `shared/generated/${name}.js`];
    await promisify(pbjs.main)([...flags.split(' '), ...unused, ...output, `shared/rpc/proto/${schema}`]);
  }
}

async function bundle(output, entry) {
  const { metafile } = await build({
    entryPoints: [entry],
    outfile: join('dist', output),
    bundle: true,
    platform: 'node',
    target: 'node20',
    // Node starts a CommonJS file sooner than a module.
    format: 'cjs',
    // lmdb is native, piscina and etcd3 load their own files by path, and etcd3 shares cockatiel.
    external: [
      'lmdb',
      'piscina',
      'etcd3',
      'cockatiel',
      'bufferutil',
      'utf-8-validate',
      'vscode',
      ...Object.keys(apart).map((file) => `../${file}`),
    ],
    alias:
      output in apart
        ? {}
        : Object.fromEntries(Object.entries(apart).map(([file, name]) => [name, `../${file}`])),
    define: { GIT_DHT_VERSION: JSON.stringify(JSON.parse(readFileSync('package.json', 'utf8')).version) },
    banner: output in executables ? { js: '#!/usr/bin/env node' } : {},
    // For the debugger. The .vsix leaves the maps out.
    sourcemap: output in extensionModules,
    metafile: true,
    logLevel: 'warning',
  });
  if (output in executables) chmodSync(join('dist', output), 0o755);
  return Object.keys(metafile.inputs);
}

/** The licence texts of the packages that the bundles contain. */
function notices(inputs) {
  const folders = new Set(
    inputs.map((input) => /.*node_modules\/(@[^/]+\/)?[^/]+/.exec(input)?.[0]).filter(Boolean),
  );
  return [...folders].sort().map((folder) => {
    const { name, version, license } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
    const file = readdirSync(folder).find((entry) => /^licen[cs]e/i.test(entry));
    return `${name} ${version} (${license})\n\n${file ? readFileSync(join(folder, file), 'utf8') : ''}`;
  });
}

await generateProtobuf();
for (const folder of ['dist', 'extension/dist']) rmSync(folder, { recursive: true, force: true });
mkdirSync('dist');
const entries = Object.entries({ ...executables, ...modules, ...extensionModules });
const inputs = new Map(await Promise.all(entries.map(async (entry) => [entry[0], await bundle(...entry)])));
for (const output of carried.filter((each) => inputs.has(each)))
  cpSync(join('dist', output), join('extension/dist', output));
for (const [folder, outputs] of [
  ['dist', Object.keys({ ...executables, ...modules })],
  ['extension/dist', [...carried, ...Object.keys(extensionModules)]],
]) {
  writeFileSync(join(folder, 'package.json'), '{ "type": "commonjs" }\n');
  const texts = notices(outputs.flatMap((output) => inputs.get(output) ?? []));
  writeFileSync(join(folder, 'THIRD-PARTY.txt'), texts.join('\n\n'));
}
