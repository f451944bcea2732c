site_name: seesjax
site_dir: build/site
strict: true
# Plain file names, so that the site opens from a folder with no server.
use_directory_urls: false
hooks: [docs/site/hooks.py]
exclude_docs: |
  site/*.py
  __pycache__/
extra_css: [site/style.css]

nav:
  - Start:
      - Overview: index.md
      - data.md
      - estimators.md
      - method.md
  - Write a model:
      - writing-a-model.md
      - networks.md
      - moments.md
      - simulated-moments.md
  - Model families:
      - static-models.md
      - dynamic-models.md
      - panels.md
      - large-games.md
      - continuous-states.md
      - demand.md
      - auctions.md
  - Inference:
      - inference.md
      - results.md
      - statuses.md
  - Studies:
      - monte-carlo.md
      - gpu-and-clusters.md
      - replications.md
      - performance.md
  - Notebooks: []
  - Reference:
      - api.md
      - reference/functions.md
      - reference/estimators.md
      - reference/interface.md
      - reference/models.md
      - reference/sieves.md
      - reference/results.md
      - reference/datasets.md
      - architecture.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  palette: { primary: blue grey, accent: indigo }
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            extensions: [docs/site/signatures.py]
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
