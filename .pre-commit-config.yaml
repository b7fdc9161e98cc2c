# The tools come from the extra "lint", so that they are the versions that CI runs.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: ruff format
        language: system
        types: [python]
      - id: mypy
        name: mypy
        entry: mypy
        language: system
        files: ^emstats/
        pass_filenames: false
      - id: lint-imports
        name: import layers
        entry: lint-imports --no-cache
        language: system
        files: ^emstats/
        pass_filenames: false
