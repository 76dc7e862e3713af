import js from '@eslint/js';
import globals from 'globals';
import ts from 'typescript-eslint';

const source = ['shared', 'platform', 'server', 'agent', 'extension'].map((folder) => `${folder}/**/*.ts`);

const BARE_ERROR_CODE = {
  selector: "NewExpression[callee.name='DhtError'] > Literal:first-child[value=/^[A-Z_]+$/]",
  message: 'Give the error a reason from shared/errors.ts, which implies its code.',
};
const OWN_GIT_START = {
  selector: "CallExpression[callee.name=/^(spawnProgram|programPath)$/] > Literal:first-child[value='git']",
  message: 'Start git through platform/spawn-git.ts.',
};

const PROGRAM_BY_NAME = {
  selector: 'CallExpression[callee.name=/^(spawn|exec)(File)?(Sync)?$/] > Literal:first-child[value=/^\\w/]',
  message: 'Start a program through platform/processes.ts, which never looks in the working folder.',
};
const OWN_PLATFORM_CHECK = {
  selector: "MemberExpression[object.name='process'][property.name='platform']",
  message: "Ask platform/system.ts, where each system's branch is tested.",
};

const AWAIT_IN_LOOP_HEADER = {
  selector:
    'ForOfStatement > .right AwaitExpression, ForOfStatement > AwaitExpression.right, ForStatement > :not(.body) AwaitExpression',
  message: 'Await the value before the loop, and give it a name.',
};
const RESTRICTED = [BARE_ERROR_CODE, AWAIT_IN_LOOP_HEADER, PROGRAM_BY_NAME];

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
      'no-restricted-syntax': ['error', ...RESTRICTED, OWN_GIT_START, OWN_PLATFORM_CHECK],
    },
  },
  // shared/ cannot import platform/, and only its parser of URLs differs by system.
  {
    files: ['platform/spawn-git.ts', 'platform/system.ts', 'shared/protocol/git-url.ts'],
    rules: { 'no-restricted-syntax': ['error', ...RESTRICTED] },
  },
);
