# Checked with actionlint, but never run on GitHub.
name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    container:
      image: python:3.11-bookworm # .ci/run wants Debian and root
      options: --init # reaps the processes that the tests kill
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # the upgrade tests run the last release
      - run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - run: .ci/run
