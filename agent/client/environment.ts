// Chooses the environment variables that the agent and the commands pass on.
import { system } from '../../platform/system.ts';
import { pathKey } from './paths.ts';

/** One entry of Git's configuration. */
export type Setting = [key: string, value: string];

/** The Git variables that describe the user or the machine, not one repository or one command. */
const KEPT = /^GIT_(DHT_.*|CONFIG_(GLOBAL|SYSTEM|NOSYSTEM)|EXEC_PATH|TEMPLATE_DIR|(PROXY_)?SSL_.*)$/;

/** The variables that choose a proxy, or the certificates to trust. */
export const NETWORK_VARIABLE =
  /^((https?|all|no)_proxy|(HTTPS|ALL|NO)_PROXY|GIT_(PROXY_)?SSL_\w+|SSL_CERT_FILE|NODE_EXTRA_CA_CERTS)$/;

/** The variables that tie a command to one repository. */
const LOCAL =
  /^GIT_(DIR|COMMON_DIR|(IMPLICIT_)?WORK_TREE|INDEX_FILE|OBJECT_DIRECTORY|ALTERNATE_OBJECT_DIRECTORIES|QUARANTINE_PATH|NAMESPACE|PREFIX|CONFIG|GRAFT_FILE|SHALLOW_FILE)$/;

/** The variables that keep git and its credential helpers from asking for a password. */
export function noPasswordPrompts(): NodeJS.ProcessEnv {
  const never = { GIT_TERMINAL_PROMPT: '0', GIT_ASKPASS: '', GCM_INTERACTIVE: 'never' };
  return { ...never, ...system.forWindowsPrograms(['GIT_TERMINAL_PROMPT', 'GCM_INTERACTIVE'], process.env) };
}

function without(unwanted: (name: string) => boolean): NodeJS.ProcessEnv {
  const entries = Object.entries(process.env);
  return Object.fromEntries(
    entries.filter(([name]) => name !== 'ELECTRON_RUN_AS_NODE' && !unwanted(name.toUpperCase())),
  );
}

/** The environment for the agent and its children, which outlive the command that started them. */
export function backgroundEnvironment(): NodeJS.ProcessEnv {
  return without((name) => name.startsWith('GIT_') && !KEPT.test(name));
}

/** Drops the variables of whatever started this process, which is to outlive it. */
export function enterBackground(): void {
  const kept = backgroundEnvironment();
  for (const name of Object.keys(process.env)) if (!(name in kept)) delete process.env[name];
}

/** The variables that give git `settings` besides those of `env`. Unlike -c they take any key, and other users cannot read them. */
export function settingVariables(settings: readonly Setting[], env: NodeJS.ProcessEnv): NodeJS.ProcessEnv {
  const first = Number(env.GIT_CONFIG_COUNT) || 0;
  const variables: NodeJS.ProcessEnv = { GIT_CONFIG_COUNT: String(first + settings.length) };
  for (const [at, [key, value]] of settings.entries()) {
    variables[`GIT_CONFIG_KEY_${first + at}`] = key;
    variables[`GIT_CONFIG_VALUE_${first + at}`] = value;
  }
  return variables;
}

/** The environment for a command that runs on the user's behalf, but in another repository. */
export function foregroundEnvironment(): NodeJS.ProcessEnv {
  return without((name) => LOCAL.test(name));
}

/** Digests of this process's proxy and TLS variables. They can be compared without showing a password in one. */
export function networkDigests(): Record<string, string> {
  const names = Object.keys(process.env).filter((name) => NETWORK_VARIABLE.test(name));
  return Object.fromEntries(names.map((name) => [name, pathKey(process.env[name] ?? '').slice(0, 8)]));
}
