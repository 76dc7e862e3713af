// Each function describes one part of a build's public surface as a list of facts, one line each. The current code
// is compatible if it has every fact of a release.
import { readdirSync, readFileSync } from 'node:fs';
import protobuf from 'protobufjs';
import ts from 'typescript';
import { expect } from 'vitest';
import type { Sandbox } from '../support/sandbox.ts';
import type { Build } from './releases.ts';

/** `examples` are facts that every release has. They fail an extraction that has stopped finding things. */
export function expectKept(released: string[], current: string[], examples: string[]) {
  expect(released, 'the facts found in the release').toEqual(expect.arrayContaining(examples));
  const kept = new Set(current);
  const lost = [...new Set(released)].filter((fact) => !kept.has(fact));
  expect(lost, 'what the release has and the current code lacks').toEqual([]);
}

const read = (build: Build, file: string) => readFileSync(build.path(file), 'utf8');
const readJson = (build: Build, file: string) => JSON.parse(read(build, file));
const captures = (text: string, pattern: RegExp) => [...text.matchAll(pattern)].map((match) => match[1]);

/** The product's source files, without generated code and bundles. */
function sourceFiles(build: Build, suffix: string): string[] {
  return readJson(build, 'tsconfig.json')
    .include.flatMap((folder: string) =>
      readdirSync(build.path(folder), { recursive: true }).map((file) => `${folder}/${file}`),
    )
    .filter((file: string) => file.endsWith(suffix) && !/\/(generated|dist)\//.test(file));
}

/** The subcommands, arguments and flags that `--help` shows, at every depth. */
export async function commandLine(box: Sandbox, build: Build, ...command: string[]): Promise<string[]> {
  const help = await build.run(box, command[0], ...command.slice(1), '--help');
  const terms = (heading: string) =>
    captures(help.split(`\n${heading}:\n`)[1]?.split('\n\n')[0] ?? '', /^ {2}(\S.*?)(?: {2}|$)/gm);
  const flags = terms('Options').flatMap((term) =>
    captures(term, /(?:^| )(-[\w-]+)/g).map((flag) => (/[<[]/.test(term) ? `${flag} VALUE` : flag)),
  );
  const usage = help.split('\n')[0].replace(/ \[(options|command)\]/g, '');
  const positionals = captures(usage, /([<[].*?[>\]])/g).flatMap((word, at) =>
    ['', word.startsWith('[') && ' is optional', word.includes('...') && ' repeats']
      .filter((trait) => trait !== false)
      .map((trait) => `argument ${at + 1}${trait}`),
  );
  const subcommands = terms('Commands')
    .flatMap((term) => term.split(' ')[0].split('|'))
    .filter((name) => name !== 'help');
  const below = await Promise.all(subcommands.map((name) => commandLine(box, build, ...command, name)));
  const name = command.join(' ');
  return [name, ...[...flags, ...positionals].map((fact) => `${name} ${fact}`), ...below.flat()];
}

/**
 * The exports of agent/client/index.ts as the compiler sees them, down to each field, parameter and member of a
 * union. That includes the API's methods and events. Only exported names count, so a type behind one may be renamed.
 */
export function clientDeclarations(build: Build) {
  const entry = build.path('agent/client/index.ts');
  const { options } = ts.convertCompilerOptionsFromJson(
    readJson(build, 'tsconfig.json').compilerOptions,
    build.root,
  );
  const program = ts.createProgram([entry], { ...options, typeRoots: [build.path('node_modules/@types')] });
  const checker = program.getTypeChecker();
  const facts: string[] = [];

  const isForeign = (symbol?: ts.Symbol) =>
    symbol?.declarations?.some((declaration) =>
      declaration.getSourceFile().fileName.includes('node_modules'),
    );
  const isPrivate = ({ valueDeclaration }: ts.Symbol) =>
    valueDeclaration &&
    ts.getCombinedModifierFlags(valueDeclaration) & ts.ModifierFlags.NonPublicAccessibilityModifier;

  function describe(path: string, type: ts.Type, outer: ts.Type[] = []) {
    if (outer.includes(type)) return;
    const inner = (step: string, part: ts.Type) => describe(path + step, part, [...outer, type]);
    if (type.isUnion()) {
      for (const member of type.types) {
        const tag = member.getProperty('type');
        inner(tag ? `(${checker.typeToString(checker.getTypeOfSymbol(tag))})` : '', member);
      }
    } else if (!(type.flags & ts.TypeFlags.Object) && !type.isIntersection()) {
      // A generic type is described through the types that it is made of, which are exported too.
      if (!(type.flags & (ts.TypeFlags.Instantiable | ts.TypeFlags.Undefined)))
        facts.push(`${path}: ${checker.typeToString(type)}`);
    } else if (checker.isTupleType(type) || (isForeign(type.symbol) && !type.symbol.name.startsWith('__'))) {
      facts.push(`${path}: ${type.symbol?.name.replace('ReadonlyArray', 'Array') ?? 'tuple'}`);
      if (checker.isArrayLikeType(type) || type.symbol.name === 'Promise')
        for (const element of checker.getTypeArguments(type as ts.TypeReference)) inner('[]', element);
    } else {
      for (const signature of type.getCallSignatures()) {
        facts.push(`${path}()`);
        signature.parameters.forEach((each, at) => inner(`(${at + 1})`, checker.getTypeOfSymbol(each)));
        inner('()', signature.getReturnType());
      }
      for (const field of type.getProperties().filter((each) => !isPrivate(each)))
        inner(`.${field.name}`, checker.getTypeOfSymbol(field));
    }
  }

  const module = checker.getSymbolAtLocation(program.getSourceFile(entry)!)!;
  for (const exported of checker.getExportsOfModule(module)) {
    const symbol = exported.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(exported) : exported;
    if (symbol.flags & ts.SymbolFlags.Type) {
      facts.push(`type ${exported.name}`);
      describe(exported.name, checker.getDeclaredTypeOfSymbol(symbol));
    }
    if (symbol.flags & ts.SymbolFlags.Value) describe(exported.name, checker.getTypeOfSymbol(symbol));
  }
  return facts;
}

/** The number and type of each field in a .proto file, and with `names` also its name. */
export function protobufFields(build: Build, file: string, { names }: { names: boolean }) {
  const [path] = sourceFiles(build, `/${file}`);
  const { root } = protobuf.parse(read(build, path), { keepCase: true });
  const describe = (message: protobuf.ReflectionObject): string[] => {
    const name = message.fullName.slice(1);
    if (message instanceof protobuf.Enum)
      return Object.entries(message.values).map(([value, id]) => `${name} ${id}${names ? ` ${value}` : ''}`);
    const { fieldsArray, nestedArray } = message as protobuf.Type;
    const fields = fieldsArray.map((field) => {
      const type = field instanceof protobuf.MapField ? `map<${field.keyType}, ${field.type}>` : field.type;
      const presence = field.repeated ? 'repeated' : field.partOf && 'optional';
      return [name, field.id, presence, type, names && field.name].filter(Boolean).join(' ');
    });
    return [...fields, ...nestedArray.flatMap(describe)];
  };
  return root.nestedArray.flatMap(describe);
}

function sourceText(build: Build) {
  return sourceFiles(build, '.ts')
    .map((file) => read(build, file))
    .join('\n');
}

/** The environment variables that the source reads. */
export function environmentVariables(build: Build) {
  const text = sourceText(build);
  return [
    ...captures(text, /\benv\.([A-Za-z]+_\w+)/g),
    ...captures(text, /'((?:GIT|ETCD)_[A-Z_]+)'/g),
    ...captures(text, /\{([^{}]*)\} = process\.env/g).flatMap((names) => captures(names, /\b([A-Z]+_\w+)/g)),
  ];
}

/** The Git settings that the source reads, by their last part in lower case, since it builds many keys from parts. */
export function gitSettings(build: Build) {
  const text = sourceText(build);
  return [
    ...captures(text, /(?:config|http)\.(?:get|flag|all)\((?:key\()?['`]([^'`]+)/gi),
    ...captures(text, /\('GIT_\w+', '([a-z]+)'\)/g),
    ...captures(text, /'(dht\.\w+)'/g),
  ].map(lastPart);
}

const lastPart = (key: string) => key.split('.').at(-1)!.toLowerCase();

/**
 * The names that the source could look up, wherever and however it does so: its identifiers, and the last part of
 * each string. Comments and sentences are left out, so that a message which only mentions a name does not count.
 */
export function namesInSource(build: Build) {
  const identifiers: string[] = [];
  const strings: string[] = [];
  function visit(node: ts.Node) {
    if (ts.isIdentifier(node)) identifiers.push(node.text);
    else if (ts.isStringLiteralLike(node) || ts.isTemplateTail(node)) strings.push(node.text);
    ts.forEachChild(node, visit);
  }
  for (const file of sourceFiles(build, '.ts'))
    visit(ts.createSourceFile(file, read(build, file), ts.ScriptTarget.Latest));
  const words = strings.filter((text) => !/\s/.test(text));
  return { variables: [...identifiers, ...words], settings: words.map(lastPart) };
}

/** The routes for operators that the build's documentation names. */
export function documentedRoutes(build: Build) {
  const pages = readdirSync(build.path('docs')).filter((file) => file.endsWith('.md'));
  return pages.flatMap((page) => captures(read(build, `docs/${page}`), /`(\/-\/[\w/-]+)/g));
}

/** What settings files, key bindings, window layouts and scripts refer to. */
export function manifests(build: Build) {
  const { name: packageName, bin } = readJson(build, 'package.json');
  const { publisher, name, contributes } = readJson(build, 'extension/package.json');
  const settings = [contributes.configuration].flat().flatMap(({ properties }) => Object.entries(properties));
  const ids = (kind: string, groups: object) =>
    Object.values(groups)
      .flat()
      .map(({ id }) => `${kind} ${id}`);
  return [
    `package ${packageName}`,
    ...Object.entries(bin).map(([command, file]) => `executable ${command} at ${file}`),
    `extension ${publisher}.${name}`,
    ...contributes.commands.map(({ command }) => `command ${command}`),
    ...ids('view', contributes.views),
    ...ids('view container', contributes.viewsContainers),
    ...ids('walkthrough', contributes.walkthroughs),
    ...settings.flatMap(([key, setting]) => [
      `setting ${key}: ${setting.type}`,
      ...(setting.enum ?? []).map((value) => `setting ${key} may be ${value}`),
    ]),
  ];
}
