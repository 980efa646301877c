# Every test, each week. The checks of a push leave out the exhaustive ones, and know only the oldest Python.
name: All tests

on:
  schedule:
    - cron: "17 2 * * 0"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  all:
    name: .ci/run --all
    runs-on: ubuntu-latest
    # The throwaway SLURM needs root on Debian 12, a host name on loopback, and an init that reaps its daemons.
    container:
      image: python:3.11-bookworm
      options: --init --shm-size 2g --hostname localhost
    timeout-minutes: 300
    steps:
      - uses: actions/checkout@v5
      - uses: mamba-org/setup-micromamba@v2
      - run: .ci/run --all
        shell: bash -el {0}

  # No oldest versions here, since they have no wheels for this Python. The engines bring their own Python.
  newest:
    name: make ${{ matrix.target }} on the newest Python
    runs-on: ubuntu-latest
    container:
      image: python:3-bookworm
      options: --init --shm-size 2g --hostname localhost
    timeout-minutes: 180
    env:
      EXTRAS: test,sbml
    strategy:
      fail-fast: false
      matrix:
        target: [test, test-long, test-exhaustive]
    steps:
      - uses: actions/checkout@v5
      - name: Install Chromium, in which the report is tested
        run: apt-get update -qq && apt-get install -qq -y --no-install-recommends chromium fonts-dejavu-core
      - run: make ${{ matrix.target }}
