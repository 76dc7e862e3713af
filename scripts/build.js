// Generates the protobuf code, then bundles each executable into dist/ and the extension into extension/dist/.
import { build } from 'esbuild';
import { createHash } from 'node:crypto';
import {
  chmodSync,
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { basename, join } from 'node:path';
import { promisify } from 'node:util';
import { pbjs } from 'protobufjs-cli';
import { CHECKOUT } from './checkout.js';

process.chdir(CHECKOUT);

const SCHEMAS = [
  'shared/rpc/proto/stored.proto',
  'shared/rpc/proto/wire.proto',
  'shared/rpc/proto/certificate.proto',
  'server/backend/etcd/etcd.proto',
  'server/regions/peer.proto',
  'server/peers/network.proto',
];
/** Each of these tables maps a file in dist/ to its entry point. */
const EXECUTABLES = {
  'bin/git-dht': 'agent/cli/main.ts',
  'bin/git-dht-node': 'server/main.ts',
  'bin/git-remote-dht': 'agent/remote-helper/main.ts',
};
/** Large packages that few nodes need have bundles of their own, so that the other nodes do not parse them. */
const LAZY_PACKAGES = {
  'lib/s3-client.js': '@aws-sdk/client-s3',
  'lib/isomorphic-git.js': 'isomorphic-git',
  'lib/ssh2.js': 'ssh2',
};
const BUNDLES = {
  ...EXECUTABLES,
  ...LAZY_PACKAGES,
  'lib/libp2p.js': 'server/peers/libp2p.ts',
  'lib/agent.js': 'agent/daemon/main.ts',
  'lib/node-worker.js': 'server/worker-main.ts',
};
const EXTENSION = '../extension/dist/lib/extension.js';
const EXTENSION_BUNDLES = {
  [EXTENSION]: 'extension/main.ts',
  '../extension/dist/lib/uninstall.js': 'agent/daemon/uninstall.ts',
};
/** The files of dist/ that are copied into the extension. None of them needs a native module. */
const COPIED_TO_EXTENSION = ['lib/agent.js', 'bin/git-dht', 'bin/git-remote-dht'];
/**
 * No bundle contains these. lmdb is native, piscina and gRPC load their own files by path, and the editor provides
 * vscode. The others are optional: ws, debug and ssh2 use them only if they are installed.
 */
const EXTERNAL = [
  'lmdb',
  'piscina',
  '@grpc/grpc-js',
  'vscode',
  'bufferutil',
  'utf-8-validate',
  'supports-color',
  'cpu-features',
  '*/sshcrypto.node',
];

/**
 * esbuild copies all of an external module's exports for each file that imports it, which for the editor's large API
 * would be a quarter of the extension's activation time. With this plugin, all files share one copy.
 */
const ONE_VSCODE_IMPORT = {
  name: 'one-vscode-import',
  setup(build) {
    build.onResolve({ filter: /^vscode$/, namespace: 'file' }, ({ path }) => ({ path, namespace: 'once' }));
    build.onLoad({ filter: /^/, namespace: 'once' }, () => ({ contents: "export * from 'vscode';" }));
  },
};

/** libp2p is many packages, which one file of ours gathers. That file is a bundle of its own, like LAZY_PACKAGES. */
const LAZY_LIBP2P = {
  name: 'lazy-libp2p',
  setup(build) {
    build.onResolve({ filter: /^\.\/libp2p\.ts$/ }, () => ({ path: '../lib/libp2p.js', external: true }));
  },
};

const readJson = (...path) => JSON.parse(readFileSync(join(...path), 'utf8'));

async function generateProtobuf(schema) {
  const name = basename(schema, '.proto');
  const flags = `-t static-module -w esm --dts --force-number --null-semantics --dependency protobufjs/minimal.js
    --no-create --no-verify --no-convert --no-delimited --no-typeurl --no-service
    -r ${name} -o shared/generated/${name}.js`;
  // Generating takes much of a build's time, so it is skipped if its inputs and outputs are as it last left them.
  const stamp = `shared/generated/${name}.sha256`;
  const outputs = ['js', 'd.ts'].map((extension) => `shared/generated/${name}.${extension}`);
  const digest = () =>
    [...SCHEMAS, 'node_modules/protobufjs-cli/package.json', ...outputs]
      .reduce((hash, file) => hash.update(readFileSync(file)), createHash('sha256').update(flags))
      .digest('hex');
  if ([stamp, ...outputs].every(existsSync) && readFileSync(stamp, 'utf8') === digest()) return;
  await promisify(pbjs.main)([...flags.split(/\s+/), schema]);
  writeFileSync(stamp, digest());
}

/** Returns the folders of the packages that the bundle contains. */
async function bundle(output, entry) {
  const lazy = Object.entries(LAZY_PACKAGES).map(([file, name]) => [name, `../${file}`]);
  const { metafile } = await build({
    absWorkingDir: CHECKOUT,
    entryPoints: [entry],
    outfile: join('dist', output),
    bundle: true,
    platform: 'node',
    target: 'node20',
    // Node starts a CommonJS file sooner than a module.
    format: 'cjs',
    external: [...EXTERNAL, ...lazy.map(([, path]) => path)],
    alias: output in LAZY_PACKAGES ? {} : Object.fromEntries(lazy),
    define: { GIT_DHT_VERSION: JSON.stringify(readJson('package.json').version) },
    banner: output in EXECUTABLES ? { js: '#!/usr/bin/env node' } : {},
    // The source map is for the debugger. The .vsix leaves it out.
    sourcemap: output === EXTENSION,
    // Reading the bundle is much of the extension's activation time.
    minify: output === EXTENSION,
    plugins: output === EXTENSION ? [ONE_VSCODE_IMPORT] : [LAZY_LIBP2P],
    metafile: true,
    logLevel: 'warning',
  });
  if (output in EXECUTABLES) chmodSync(join('dist', output), 0o755);
  return Object.keys(metafile.inputs).flatMap(
    (input) => /.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(input) ?? [],
  );
}

/** `npm audit --omit=dev` must cover all code that users run, so no bundle may contain a development package. */
function refuseDevPackages(output, folders) {
  const { packages } = readJson('package-lock.json');
  const locked = folders.map((folder) => folder.slice(folder.indexOf('node_modules/')));
  const devOnly = new Set(locked.filter((path) => packages[path]?.dev));
  if (devOnly.size === 0) return;
  const advice = 'list what the source imports under "dependencies" in package.json, then run npm install';
  console.error(
    `error: ${join('dist', output)} contains development packages (${[...devOnly].join(', ')}); ${advice}`,
  );
  process.exit(1);
}

function licenceNotice(folder) {
  const { name, version, license } = readJson(folder, 'package.json');
  const file = readdirSync(folder).find((entry) => /^licen[cs]e/i.test(entry));
  return `${name} ${version} (${license})\n\n${file ? readFileSync(join(folder, file), 'utf8') : ''}`;
}

mkdirSync('shared/generated', { recursive: true });
for (const schema of SCHEMAS) await generateProtobuf(schema);
for (const folder of ['dist', 'extension/dist']) rmSync(folder, { recursive: true, force: true });
const entries = Object.entries({ ...BUNDLES, ...EXTENSION_BUNDLES });
const contained = new Map(
  await Promise.all(entries.map(async (entry) => [entry[0], await bundle(...entry)])),
);
for (const [output, folders] of contained) refuseDevPackages(output, folders);
for (const output of COPIED_TO_EXTENSION) cpSync(join('dist', output), join('extension/dist', output));
for (const [folder, outputs] of [
  ['dist', Object.keys(BUNDLES)],
  ['extension/dist', [...COPIED_TO_EXTENSION, ...Object.keys(EXTENSION_BUNDLES)]],
]) {
  writeFileSync(join(folder, 'package.json'), '{ "type": "commonjs" }\n');
  const packages = [...new Set(outputs.flatMap((output) => contained.get(output)))].sort();
  writeFileSync(join(folder, 'THIRD-PARTY.txt'), packages.map(licenceNotice).join('\n\n'));
}
