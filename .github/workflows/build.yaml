name: Build

on:
  push:
    branches: [main]
  pull_request:
  workflow_call:

permissions:
  contents: read

jobs:
  package:
    runs-on: ubuntu-latest
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
      - run: python -m pip install build twine
      - run: python -m build
      - run: python -m twine check --strict dist/*
      - name: Run the wheel
        run: |
          python -m pip install dist/*.whl
          daif-sc demo --output "$RUNNER_TEMP/demo"
      - name: Check that a release's tag is the version
        if: github.event_name == 'release'
        run: test "${GITHUB_REF_NAME#v}" = "$(python -c 'import daif_sc; print(daif_sc.__version__)')"
      - uses: actions/upload-artifact@v7
        with:
          name: dist
          path: dist
