// Chooses the environment variables that the agent and the commands pass on.
import { pathKey } from './paths.ts';

/** The Git variables that describe the user or the machine, not one repository or one command. */
const KEPT = /^GIT_(DHT_.*|CONFIG_(GLOBAL|SYSTEM|NOSYSTEM)|EXEC_PATH|TEMPLATE_DIR|(PROXY_)?SSL_.*)$/;

/** The variables that choose a proxy, or the certificates to trust. */
export const NETWORK_VARIABLE =
  /^((https?|all|no)_proxy|(HTTPS|ALL|NO)_PROXY|GIT_(PROXY_)?SSL_\w+|SSL_CERT_FILE|NODE_EXTRA_CA_CERTS)$/;

/** The variables that tie a command to one repository. */
const LOCAL =
  /^GIT_(DIR|COMMON_DIR|(IMPLICIT_)?WORK_TREE|INDEX_FILE|OBJECT_DIRECTORY|ALTERNATE_OBJECT_DIRECTORIES|QUARANTINE_PATH|NAMESPACE|PREFIX|CONFIG|GRAFT_FILE|SHALLOW_FILE)$/;

/** Keeps git and its credential helpers from asking for a password. */
export const NO_PASSWORD_PROMPTS = { GIT_TERMINAL_PROMPT: '0', GIT_ASKPASS: '', GCM_INTERACTIVE: 'never' };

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

/** The environment for a command that runs on the user's behalf, but in another repository. */
export function foregroundEnvironment(): NodeJS.ProcessEnv {
  return without((name) => LOCAL.test(name));
}

/** Digests of this process's proxy and TLS variables. They can be compared without showing a password in one. */
export function networkDigests(): Record<string, string> {
  const names = Object.keys(process.env).filter((name) => NETWORK_VARIABLE.test(name));
  return Object.fromEntries(names.map((name) => [name, pathKey(process.env[name] ?? '').slice(0, 8)]));
}
