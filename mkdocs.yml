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
  - Overview: index.md
  - Tutorials:
      - tutorial.md
      - networks.md
      - saving.md
      - simulated-moments.md
  - Guides:
      - writing-a-model.md
      - moments.md
      - data.md
      - estimators.md
      - inference.md
      - counterfactuals.md
      - results.md
      - statuses.md
      - monte-carlo.md
      - gpu-and-clusters.md
  - Families:
      - static-models.md
      - dynamic-models.md
      - panels.md
      - careers.md
      - large-games.md
      - continuous-states.md
      - demand.md
      - auctions.md
  - The method:
      - method.md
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
      - reference/extend.md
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
