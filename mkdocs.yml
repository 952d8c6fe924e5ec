site_name: jaxkrig
strict: true
use_directory_urls: false  # so that the site opens from a folder too
exclude_docs: tools/
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
hooks: [docs/tools/hooks.py]
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            show_bases: false
            show_root_toc_entry: false
            show_source: false
nav:
  - Start: index.md
  - gallery.md
  - Questions:
      - choosing.md
      - recipes.md
      - reporting.md
      - averages.md
      - exceedance.md
      - covariates.md
      - outliers.md
      - running.md
      - siting.md
      - migrating.md
  - Using it:
      - data.md
      - pictures.md
      - saving.md
      - compiling.md
      - troubleshooting.md
      - conventions.md
      - jax.md
  - Models:
      - hybrid.md
      - field.md
      - counts.md
      - latent.md
      - multivariate.md
      - functional.md
      - kernel.md
      - spectral.md
      - uncertainty.md
      - benchmarks.md
  - Notebooks:
      - notebooks/field.md
      - notebooks/curves.md
      - notebooks/variables.md
      - notebooks/tuning.md
      - notebooks/study.md
  - Reference:
      - api.md
      - api/jaxkrig.md
      - api/hybrid.md
      - api/field.md
      - api/latent.md
      - api/multivariate.md
      - api/functional.md
      - api/kernel.md
      - api/spectral.md
      - api/plot.md
      - api/demo.md
  - contributing.md
