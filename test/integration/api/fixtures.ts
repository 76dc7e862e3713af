import { encodeText } from '../../../shared/bytes.ts';
import { noise } from '../../support/noise.ts';
import { sandbox, type Sandbox } from '../../support/sandbox.ts';
import { watchedNode } from '../../support/watched-node.ts';

/** Names and contents are bytes, one to a character. A pair gives a mode too. */
type Files = Record<string, string | [mode: string, content: string]>;

const data = (bytes: string) => `data ${bytes.length}\n${bytes}\n`;
const quoted = (path: string) =>
  `"${path.replace(/[^\w/.-]/g, (byte) => `\\${byte.charCodeAt(0).toString(8).padStart(3, '0')}`)}"`;

/** The input of `git fast-import` for a commit on top of `ref`. */
export function commitText(
  files: Files,
  { ref = 'refs/heads/main', message = 'change\n', time = 1_700_000_000, headers = '' } = {},
) {
  const changes = Object.entries(files).map(([path, file]) => {
    const [mode, content] = typeof file === 'string' ? ['100644', file] : file;
    return mode === '160000'
      ? `M ${mode} ${content} ${quoted(path)}\n`
      : `M ${mode} inline ${quoted(path)}\n${data(content)}`;
  });
  const people = `author Zo\xc3\xa0 Test <zoe@example.com> ${time - 86_400 * 12} +0530\ncommitter Test <test@example.com> ${time} -0700\n`;
  return `commit ${ref}\n${people}${headers}${data(message)}${changes.join('')}\n`;
}

export async function importHistory(box: Sandbox, repo: string, text: string) {
  await box.git('.', 'init', '-q', '--bare', repo);
  await box.gitBytes(repo, ['fast-import', '--quiet'], { input: Buffer.from(text, 'latin1') });
}

/** A node that has all refs of the bare repository `source`, which `make` creates. */
export async function serving(
  make: string | ((box: Sandbox) => Promise<unknown>),
  options?: Parameters<typeof watchedNode>[1],
) {
  const box = sandbox();
  // The times in git's zip files are in the local zone.
  box.env.TZ = 'UTC';
  const [node] = await Promise.all([
    watchedNode(box, options),
    typeof make === 'string' ? importHistory(box, 'source', make) : make(box),
  ]);
  await box.git('source', 'push', '-q', '--mirror', node.repo);
  return { box, node };
}

const LONG = 'n'.repeat(60);
const TEXT = 'one\ntwo\n';
const large = (seed: string) => noise(seed, 700_000).toString('base64').replace(/.{70}/g, '$&\n');

/** Names, modes and sizes at the edges of tar and zip. */
export const AWKWARD_FILES: Files = {
  'README.md': TEXT,
  empty: '',
  'bin/run': ['100755', '#!/bin/sh\n'],
  'bin/link': ['120000', '../README.md'],
  'bin/long-link': ['120000', `${LONG}/${LONG}`],
  'bin/link-of-100': ['120000', 'l'.repeat(100)],
  'vendor/module': ['160000', '1'.repeat(40)],
  'src/a.c': TEXT,
  'src/deep/b.c': TEXT,
  'src/deep/b.h': TEXT,
  'src.c': TEXT,
  'star*': TEXT,
  'latin\xe9/\xff\xfe': 'not UTF-8',
  [encodeText('資料/café +%.txt')]: TEXT,
  'line\nbreak': TEXT,
  'page.html': '<script>alert(1)</script>',
  ['x'.repeat(100)]: TEXT,
  ['y'.repeat(101)]: TEXT,
  [`${LONG}/${LONG}/${LONG}/file`]: TEXT,
  [`${'p'.repeat(154)}/${'q'.repeat(100)}`]: TEXT,
  [`${'p'.repeat(155)}/file`]: TEXT,
  // The length of this path's pax record has just reached four digits.
  [`${'z'.repeat(247)}/`.repeat(3) + 'z'.repeat(246)]: TEXT,
  'block.bin': '\0'.repeat(512),
  'large.bin': noise('large', 2_500_000).toString('latin1'),
  'large.txt': large('text'),
  'large-copy.txt': `${large('text')}more\n`,
};

const ENDINGS = {
  lf: TEXT,
  mixed: 'a\r\nb\nc\rd\n',
  nul: 'a\0\n',
  controls: '\x01\n',
  eof: 'a\n\x1a',
  large: large('eol'),
};
const FORMATS =
  '%H %h %T %t %P %p|%an %ae %al %at %ad %aD %ai %aI %as|%cn %ce %ct %cd %cI|%s|%f|%b|%B|%e%n%x41%%%z%Cred%C(bold)|%d|%D|%+s%+e% s%n%n%-e';

/** Every attribute that `git archive` heeds, and every kind of pattern. */
export const ATTRIBUTED_FILES: Files = {
  '.gitattributes': [
    '# comment export-ignore',
    '[attr]private export-ignore -text',
    '[attr]nested private',
    '*.tmp export-ignore',
    'keep.tmp -export-ignore',
    '/top export-ignore\r',
    'folder-only/ export-ignore',
    'docs/**/draft? export-ignore',
    '**/gen/[a-c[:digit:]]*.o export-ignore',
    'all/** export-ignore',
    '"two words\\t" nested',
    '!negated export-ignore',
    'invalid export-ignore b@d',
    'valued export-ignore=yes',
    'crlf/* text eol=crlf',
    'auto/* text=auto eol=crlf',
    'eol/* eol=crlf',
    'eol/nul binary',
    'plain/* text=auto',
    '*.id ident',
    'both.id eol=crlf export-subst',
    '*.subst export-subst',
    '*.16 working-tree-encoding=UTF-16LE-BOM eol=crlf',
    '*.be working-tree-encoding=UTF-16BE',
    '*.32 working-tree-encoding=UTF-32LE',
    '*.latin working-tree-encoding=ISO-8859-1',
  ].join('\n'),
  'sub/.gitattributes': '[attr]private -export-ignore\n*.tmp !export-ignore\n/top private\n',
  ...Object.fromEntries(
    [
      ...[
        'a.tmp',
        'keep.tmp',
        'only/a.tmp',
        'top',
        'other/top',
        'sub/top',
        'sub/a.tmp',
        'sub/in/top',
        'folder-only/a',
      ],
      ...[
        'other/folder-only',
        'docs/draft1',
        'docs/a/b/draft2',
        'docs/draft10',
        'gen/a.o',
        'x/gen/7z.o',
        'gen/d.o',
      ],
      ...['gen/a/b.o', 'all/a/b', 'two words\t', '!negated', 'negated', 'invalid', 'valued', '#'],
    ].map((path) => [path, TEXT]),
  ),
  'sub/folder-only': ['160000', '2'.repeat(40)],
  'crlf/link': ['120000', 'a\nb'],
  ...Object.fromEntries(
    ['crlf', 'auto', 'eol', 'plain'].flatMap((folder) =>
      Object.entries(ENDINGS).map(([name, text]) => [`${folder}/${name}`, text]),
    ),
  ),
  'a.id': '$Id$ $Id: old $ $Id: a foreign id $ $Id:\n$ $Id:x$ $$Id$Id$ $Id',
  'both.id': '$Id$\n$Format:%B$\n',
  'all.subst': `$Format:${FORMATS}$ $Format:$ $Format:unclosed`,
  'describe.subst': '$Format:%(describe:tags=true,match=v[0-9]*)$ $Format:%(describe)$',
  ...Object.fromEntries(['a.16', 'a.be', 'a.32', 'a.latin'].map((path) => [path, encodeText('é🌳\n')])),
  'b.latin': encodeText('é\n'),
};

/** `main` has the awkward files, and `attributes` has the attributed ones, two commits after a tag. */
export const ARCHIVED_HISTORY = [
  commitText(AWKWARD_FILES),
  'tag v0\nfrom refs/heads/main\ntagger Test <test@example.com> 1700000000 +0000\ndata 0\n',
  commitText({ first: TEXT }, { ref: 'refs/heads/attributes' }),
  'reset refs/tags/v1\nfrom refs/heads/attributes\n\n',
  commitText({ second: TEXT }, { ref: 'refs/heads/attributes' }),
  commitText(ATTRIBUTED_FILES, {
    ref: 'refs/heads/attributes',
    message: '\n[A] subject... of \ntwo lines.\n\n\nThe body.\n',
  }),
  'tag latest\nfrom refs/heads/attributes\ntagger Test <test@example.com> 1700000000 +0000\ndata 0\n',
].join('');
