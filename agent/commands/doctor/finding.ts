export interface Finding {
  /** What was checked: `git`, `helper`, `agent`, `repository`, `connection`, `credentials` or `mirror`. */
  check: string;
  state: 'ok' | 'warning' | 'problem';
  message: string;
  /** Present unless it is ok. */
  fix?: string;
}

export const ok = (check: string, message: string): Finding => ({ check, state: 'ok', message });

export function warning(check: string, message: string, fix: string): Finding {
  return { check, state: 'warning', message, fix };
}

export function problem(check: string, message: string, fix: string): Finding {
  return { check, state: 'problem', message, fix };
}
