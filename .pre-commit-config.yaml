# The hooks use the project's own environment, so they are the same versions that .ci/run checks with.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, mypy and import-linter
        entry: scripts/lint
        language: script
        pass_filenames: false
