// Checks what is installed and running on this machine.
import { spawnSync } from 'node:child_process';
import { VERSION } from '../../../shared/version.ts';
import type { AgentInfo } from '../../client/api.ts';
import { networkDigests } from '../../network/variables.ts';
import { ok, problem, warning, type Finding } from './finding.ts';

const RESTART = 'run "git dht agent stop", then "git dht agent start"';

function git(...args: string[]): string {
  const { stdout, stderr } = spawnSync('git', args, { encoding: 'utf8', windowsHide: true, timeout: 30_000 });
  return `${stdout ?? ''}${stderr ?? ''}`.trim();
}

export function checkGit(): Finding {
  const [version, major, minor] = /^git version (\d+)\.(\d+)\S*/.exec(git('--version')) ?? [];
  const fix = 'install Git 2.39 or later, and put it on PATH';
  if (!version) return problem('git', 'git does not run', fix);
  return Number(major) * 1000 + Number(minor) >= 2039
    ? ok('git', version)
    : problem('git', `${version} is too old`, fix);
}

/** Only a `dht::` remote makes the helper `needed`. */
export function checkHelper(needed: boolean): Finding {
  // Without arguments the helper says what it wants, and starts nothing.
  if (git('remote-dht').includes('dht::')) return ok('helper', 'Git finds git-remote-dht');
  return (needed ? problem : warning)(
    'helper',
    'Git cannot run git-remote-dht, which dht:: remotes need',
    "install Git DHT's commands as its README says and put them on PATH, or in VS Code set gitDht.addCommandsToPath",
  );
}

export function checkAgent({ pid, version, network = {} }: AgentInfo, started: boolean): Finding[] {
  const findings = [
    started
      ? warning(
          'agent',
          'it was not running, and has been started',
          'to start it at login, run "git dht agent enable"',
        )
      : ok('agent', `running with pid ${pid}`),
  ];
  if (version !== VERSION)
    return [
      ...findings,
      problem('agent', `it is version ${version}, but this command is ${VERSION}`, RESTART),
    ];
  const own = networkDigests();
  const differing = Object.keys({ ...own, ...network }).filter((name) => own[name] !== network[name]);
  if (differing.length > 0)
    findings.push(
      warning('agent', `it was started with another ${differing.join(', ')} than this shell has`, RESTART),
    );
  return findings;
}
