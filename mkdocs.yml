site_name: jaxlqr
theme: readthedocs
hooks: [docs/pages.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Start: index.md
  - findings.md
  - algorithms.md
  - hints.md
  - aborts.md
  - protocols.md
  - plants.md
  - studies.md
  - interface.md
  - engines.md
  - gradients.md
  - solvers.md
  - scaling.md
  - performance.md
  - architecture.md
  - reference.md
