import js from '@eslint/js';
import globals from 'globals';
import ts from 'typescript-eslint';

const source = ['shared', 'platform', 'server', 'agent', 'extension'].map((folder) => `${folder}/**/*.ts`);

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
);
