const parent = process.ppid;
const CHECK_MS = 250;

/** Calls `listener` once the parent process has exited. npm passes SIGTERM to a shell, which may die and not pass it on. */
export function onOrphaned(listener) {
  setInterval(() => process.ppid !== parent && listener(), CHECK_MS).unref();
}
