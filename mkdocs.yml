site_name: jaxlqr
theme:
  name: readthedocs
  highlightjs: false
hooks: [docs/pages.py]
extra_css: [tables.css]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: ["docs/pages.py:Examples"]
            docstring_style: google
            docstring_options: {warnings: false, warn_unknown_params: false}
            docstring_section_style: list
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            separate_signature: true
nav:
  - Start: index.md
  - Tutorial:
      - Your first regret curve: tutorial.md
  - Guides:
      - plants.md
      - logs.md
      - starting.md
      - hints.md
      - worlds.md
      - signals.md
      - outputs.md
      - own-code.md
      - laws.md
      - results.md
      - studies.md
      - aborts.md
      - gradients.md
      - kernels.md
      - scaling.md
      - live.md
      - protocols.md
      - upgrading.md
  - Reference:
      - algorithms.md
      - reference/index.md
      - reference/controllers.md
      - reference/hints.md
      - reference/schedules.md
      - reference/plants.md
      - reference/theory.md
      - reference/protocols.md
      - glossary.md
  - Methods and findings:
      - Overview: methods/index.md
      - methods/findings.md
      - methods/defaults.md
      - methods/replication.md
      - methods/engines.md
      - methods/outputs.md
      - methods/identification.md
      - methods/solvers.md
      - methods/jumps.md
      - methods/risk.md
      - methods/faults.md
      - methods/performance.md
      - methods/accelerators.md
  - Changing the code:
      - architecture.md
