site_name: bayes-ss
site_description: State-space models for population counts
strict: true
use_directory_urls: false  # so that it opens from a disk
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # it would come from the network
  features: [content.code.copy, navigation.footer, navigation.sections]
extra:
  generator: false
extra_css: [style.css]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [docs/arguments.py]
            members: false
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - Home: index.md
      - Tutorial: tutorial.md
      - choosing.md
      - from-r.md
      - changelog.md
  - Questions:
      - trend.md
      - regulation.md
      - Will it vanish?: forecasts.md
      - diagnosis.md
      - How should it be surveyed?: design.md
      - All in one report: report.md
  - Your data:
      - Files: input.md
      - Zeros, and nonlinear growth: counts.md
      - Errors, covariates and seasons: terms.md
      - Changing parameters, and removals: varying.md
      - several.md
      - A scheme's index: indices.md
      - Totals: totals.md
      - spatial.md
      - common-trends.md
      - batch.md
  - Notebooks:
      - Frequentist and Bayesian: notebooks/1_frequentist_and_bayesian.md
      - Ridges and cloning: notebooks/2_ridges_and_cloning.md
      - Non-stationary models: notebooks/3_nonstationary_models.md
      - Planning a survey: notebooks/4_planning_a_survey.md
      - Several indices: notebooks/5_a_species_from_several_indices.md
      - An indicator: notebooks/6_from_a_scheme_to_an_indicator.md
  - Methods:
      - models.md
      - Likelihoods and intervals: methods.md
      - bayes.md
      - extending.md
      - Any PyMC model: any-model.md
      - validation.md
      - speed.md
      - limits.md
  - Reference:
      - command.md
      - Every option: api/options.md
      - Python at a glance: reference.md
      - api/functions.md
      - api/classes.md
      - api/plots.md
      - flags.md
      - saving.md
      - machines.md
      - Model files: api/models.md
      - architecture.md
      - contributing.md
