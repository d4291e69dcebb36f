site_name: bayes-gest
strict: true
use_directory_urls: false # so that site/index.html opens without a server
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py, docs/outputs.py]
extra_css: [style.css]
theme:
  name: mkdocs
  highlightjs: false # it would come from the network
  navigation_depth: 3

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false # the signatures have them
              warn_unknown_params: false # the Ops take their matrices as **matrices
            extensions: ["docs/hooks.py:GroupParameters"]
            heading_level: 3
            members: false
            merge_init_into_class: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - tutorial.md
  - Gallery:
      - case_studies/README.md
      - case_studies/1_nile_and_drivers.md
      - case_studies/2_van_drivers.md
      - case_studies/3_polio.md
      - case_studies/4_sp500.md
      - case_studies/5_intensive_care.md
      - case_studies/6_inflation_and_coal.md
      - case_studies/7_your_own_model.md
      - case_studies/8_pooling.md
  - Questions:
      - predicting.md
      - effects.md
      - impact.md
      - drivers.md
      - delayed-effects.md
      - anomalies.md
      - sensitivity.md
  - Stating a model:
      - models.md
      - terms.md
      - combinations.md
      - data.md
      - time.md
      - panels.md
      - missing-covariates.md
      - censoring.md
      - rounding.md
      - families.md
      - priors.md
  - Using it:
      - fitting.md
      - estimators.md
      - checking.md
      - comparing.md
      - forecasting.md
      - totals.md
      - late-data.md
      - nowcasting.md
      - auto.md
      - saving.md
      - pymc.md
      - troubleshooting.md
      - migrating.md
  - Special models:
      - garch.md
      - volatility.md
      - regimes.md
      - markov.md
      - gamma-beta.md
      - glarma.md
      - robust.md
      - gibbs.md
  - Background:
      - maths.md
      - papers.md
      - validation.md
      - performance.md
      - architecture.md
      - extending.md
      - compatibility.md
  - Reference: reference.md
  - Changelog: changelog.md
