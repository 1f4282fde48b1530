name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - name: System packages
        run: >
          sudo apt-get update && sudo apt-get install -y --no-install-recommends
          python3-dev python3-venv libgl1 libglu1-mesa libgomp1 libxcursor1 libxext6 libxft2
          libxinerama1
      - run: bash .ci/run
