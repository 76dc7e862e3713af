/** Variables that change which objects, refs or history git sees, or how it reaches a server. */
const VARIABLE =
  /^GIT_(COMMON_DIR|OBJECT_DIRECTORY|ALTERNATE_OBJECT_DIRECTORIES|QUARANTINE_PATH|NAMESPACE|GRAFT_FILE|SHALLOW_FILE|NO_REPLACE_OBJECTS|REPLACE_REF_BASE|(PROXY_)?SSL_.*)$/;

/** Settings that choose the route to a server, or who git is to it. */
const SETTING = /(^|')(http\.|credential\.|remote\.[^']*\.proxy)/i;

/** Whether this one command was told something that the agent, with its own environment, would not obey. */
export function changesTransfer(env: NodeJS.ProcessEnv): boolean {
  return Object.keys(env).some(
    (name) =>
      VARIABLE.test(name) ||
      (/^GIT_CONFIG_(PARAMETERS|KEY_\d+)$/.test(name) && SETTING.test(env[name] ?? '')),
  );
}
