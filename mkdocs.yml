site_name: jaxpinch
use_directory_urls: false
exclude_docs: |
  hooks.py
  commands.py
  __pycache__/
hooks: [docs/hooks.py]
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocs-jupyter:
      include: ["*.ipynb"]
      cache: false
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_", "^__call__$"]
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            merge_init_into_class: true
nav:
  - Home: index.md
  - Learn: [tutorial.ipynb, model.md, methods.md, beamformers.md, objectives.md]
  - Guides: [rooms.md, multipath.md, mechanisms.md, plans.md, designing.md, rl.md, scenarios.md, running.md, extending.md]
  - Results: [benchmarks.md, reproduction.md]
  - Reference:
      - api.md
      - api/scoring.md
      - api/room.md
      - api/propagation.md
      - api/methods.md
      - api/beamformers.md
      - api/objectives.md
      - api/plans.md
      - api/rl.md
      - api/studies.md
      - api/extending.md
      - api/commands.md
      - api/scenario-files.md
      - api/plan-files.md
      - api/paper.md
      - api/bound.md
      - api/glossary.md
  - Project: [CHANGELOG.md, contributing.md]
