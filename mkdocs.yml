site_name: xstbayes
theme: readthedocs
exclude_docs: "*.py"
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Overview: index.md
  - Getting data in: data.md
  - Choosing a model: models.md
  - Priors: priors.md
  - Fitting: fitting.md
  - Prediction and aggregates: prediction.md
  - Variograms and kriging: kriging.md
  - Dask clusters and cloud stores: clusters.md
  - Checking a model: checking.md
  - Plots: plots.md
  - Example data: datasets.md
  - Coming from R: from-r.md
  - The mathematics: mathematics.md
  - Conventions and glossary: conventions.md
  - Stored formats: formats.md
  - Validation: validation.md
  - Performance: performance.md
  - API: api.md
  - Architecture: architecture.md
  - Contributing: contributing.md
markdown_extensions:
  - tables
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            members_order: source
