# The make targets that .ci/run calls, each in a job of its own.
name: Checks

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

env:
  EXTRAS: test,openmm,lammps,sbml
  FARM_NO_SKIPS: "1"

jobs:
  make:
    name: make ${{ matrix.target }}
    runs-on: ubuntu-latest
    # The throwaway SLURM needs root on Debian 12, a host name on loopback, and an init that reaps its daemons.
    container:
      image: python:3.11-bookworm
      options: --init --shm-size 2g --hostname localhost
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        target:
          - lint
          - docs
          - test QUICK="not long and not slurm"
          - test-long
          - test-slurm SLURM="slurm and not exhaustive"
          - test-oldest
    steps:
      - uses: actions/checkout@v5
      - name: Install Chromium, in which the report is tested
        if: startsWith(matrix.target, 'test')
        run: apt-get update -qq && apt-get install -qq -y --no-install-recommends chromium fonts-dejavu-core
      - run: make ${{ matrix.target }}
      - if: matrix.target == 'docs'
        uses: actions/upload-artifact@v4
        with:
          name: site
          path: build/site

  engines:
    name: make test-engines
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
      - uses: mamba-org/setup-micromamba@v2
      - name: Install pocl, which runs OpenMM's code for GPUs on the processor
        run: sudo apt-get update -qq && sudo apt-get install -qq -y --no-install-recommends pocl-opencl-icd
      - run: make test-engines
