# Runs, on each system that editors run on, the suites that need only Node and git, and the desktop editor suite.
# The suites that need etcd, Ceph or other clients are in .ci/run.
name: Systems

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    name: ${{ matrix.system }}
    runs-on: ${{ matrix.system }}
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        system: [ubuntu-latest, macos-latest, windows-latest]
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-node@v4
        with:
          node-version: 20
          cache: npm

      - name: Unit and integration tests
        if: runner.os == 'Linux'
        run: npm test
      # The other integration tests depend on Linux, for example on /proc or on shell scripts as fixtures.
      - name: Unit tests, and the agent compared with git alone
        if: runner.os != 'Linux'
        run: npm test -- test/unit test/integration/invisible

      - name: Desktop editor suite, on a virtual display
        if: ${{ !cancelled() && runner.os == 'Linux' }}
        run: xvfb-run --auto-servernum npm run test:desktop
      - name: Desktop editor suite
        if: ${{ !cancelled() && runner.os != 'Linux' }}
        run: npm run test:desktop
