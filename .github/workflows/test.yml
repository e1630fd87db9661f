name: Test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

env:
  UV_TORCH_BACKEND: cpu
  OMP_NUM_THREADS: "1"

defaults:
  run:
    shell: bash

jobs:
  systems:
    strategy:
      fail-fast: false
      matrix:
        # The tests that are left out need Linux's signals, devices and job scripts, or Chromium.
        os: [ubuntu-24.04, ubuntu-24.04-arm, macos-15, windows-2025]
        python: ["3.11"]
        versions: [--constraint constraints.txt]
        include:
          - { os: ubuntu-24.04, python: "3.15", versions: --upgrade }
    runs-on: ${{ matrix.os }}
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v5
      - uses: astral-sh/setup-uv@v6
        with:
          python-version: ${{ matrix.python }}
          activate-environment: true
      - run: uv pip install ${{ matrix.versions }} --editable . pytest pytest-xdist hypothesis
      - run: python .ci/use-commands.py
      - run: atlas demo demo --workers 2 && atlas verify demo/release
      - run: >-
          python -m pytest --numprocesses logical --dist loadfile -m "not slow and not real_data"
          tests/ops tests/geometry tests/groupwise tests/registration tests/io tests/test_interface.py
          tests/execution/test_local.py tests/execution/test_other_machines.py

  linux:
    strategy:
      fail-fast: false
      matrix:
        target: [lint, site, test, lowest-versions]
    runs-on: ubuntu-24.04
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v5
      - uses: astral-sh/setup-uv@v6
        with:
          python-version: "3.11"
          activate-environment: true
      - run: uv pip install --constraint constraints.txt pip torch  # the CPU build, which make then keeps
      - run: make ${{ matrix.target }}
