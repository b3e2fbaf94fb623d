name: CI

on: [push, pull_request]

permissions:
  contents: read

jobs:
  tox:
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        include:
          - {python: "3.11", env: "py311-oldest"}
          - {python: "3.11", env: "py311,lint,types,docs"}
          - {python: "3.12", env: "py312"}
          - {python: "3.13", env: "py313"}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: pip install tox
      # The real data are not public, so their tests skip here; .ci/run requires them.
      - run: env -u CI tox -e ${{ matrix.env }}
