site_name: xstbayes
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, toc.integrate]
extra_css: [site.css]
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/typeset.py]
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Overview: index.md
  - Tutorials:
      - tutorials/new_york_ozone.md
      - tutorials/beijing_gaps.md
      - tutorials/rainfall.md
      - tutorials/wren_counts.md
      - tutorials/sultry_nights.md
  - Guides:
      - Getting data in: data.md
      - Variograms and kriging: kriging.md
      - Choosing a model: models.md
      - Formulas: formulas.md
      - Shaping the field: fields.md
      - Data that are not normal: families.md
      - Several responses: responses.md
      - Priors: priors.md
      - Fitting: fitting.md
      - Large networks: tiles.md
      - Checking a model: checking.md
      - Prediction and aggregates: prediction.md
      - Plots: plots.md
      - Dask clusters and cloud stores: clusters.md
      - Coming from R: from-r.md
  - Reference:
      - API: api.md
      - Conventions and glossary: conventions.md
      - The mathematics: mathematics.md
      - Validation: validation.md
      - Performance: performance.md
      - Data sets: datasets.md
      - Stored formats: formats.md
      - Architecture: architecture.md
      - Contributing: contributing.md
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [docs/arguments.py]
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            members_order: source
