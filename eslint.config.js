import js from '@eslint/js';
import globals from 'globals';
import ts from 'typescript-eslint';

const source = ['shared', 'cluster', 'agent', 'extension'].map((folder) => `${folder}/**/*.ts`);

/** Forbids imports that match `regex` in one top-level folder. */
function layer(folder, regex, message) {
  return {
    files: [`${folder}/**/*.ts`],
    rules: { 'no-restricted-imports': ['error', { patterns: [{ regex, message }] }] },
  };
}

export default ts.config(
  { ignores: ['dist', 'extension/dist', 'shared/generated', '.cache'] },
  js.configs.recommended,
  ts.configs.recommended,
  { languageOptions: { globals: globals.node }, rules: { eqeqeq: ['error', 'smart'] } },
  {
    files: source,
    extends: [ts.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true, tsconfigRootDir: import.meta.dirname } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/prefer-promise-reject-errors': 'off',
    },
  },
  layer(
    'shared',
    '\\.\\./(cluster|agent|extension|test)/|^node:(?!(crypto|zlib|util|timers/promises)$)|^(ws|lmdb)$',
    'shared/ imports nothing of ours and has no file, network or process access.',
  ),
  layer('cluster', '\\.\\./(agent|extension|test)/', 'cluster/ may import only shared/.'),
  layer('agent', '\\.\\./\\.\\./(cluster|extension|test)/', 'agent/ may import only shared/.'),
  // From one folder deeper, ../../cluster/ is the agent's own.
  layer('agent/*/*', '(\\.\\./){3}(cluster|extension|test)/', 'agent/ may import only shared/.'),
  layer('agent/client', '^\\.\\./(?!\\.\\./shared/)', 'agent/client/ may import only shared/.'),
  layer(
    'extension',
    '\\.\\./(cluster|test)/|\\.\\./agent/(?!client/)',
    'extension/ may import only shared/ and agent/client/.',
  ),
);
