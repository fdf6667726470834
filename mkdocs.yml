site_name: opinion_torch
site_dir: build/site
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]
validation: { omitted_files: warn, anchors: warn, unrecognized_links: warn }

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            inherited_members: true
            docstring_options:
              warn_unknown_params: false  # One entry may describe several parameters.
              warn_missing_types: false
              returns_multiple_items: false
              returns_named_value: false
            filters: ["!^_", "!^named_modules$"]

nav:
  - index.md
  - gallery.md
  - The toolkit:
      - kernels.md
      - optimizers.md
      - equation.md
      - batches.md
      - pairs.md
      - aggregation.md
      - recipes.md
      - paper.md
      - performance.md
      - api-toolkit.md
  - Studies:
      - tutorial.md
      - experiment.md
      - advice.md
      - trust.md
      - forecasts.md
      - tables.md
      - reference.md
      - methods.md
      - results.md
      - api-studies.md
  - architecture.md
  - contributing.md
