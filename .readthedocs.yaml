version: 2

build:
  os: ubuntu-24.04
  tools:
    python: "3.12"
  commands:
    - pip install tox
    - tox -e docs
    - mkdir -p "$READTHEDOCS_OUTPUT" && cp -r docs/_build/html "$READTHEDOCS_OUTPUT/html"
