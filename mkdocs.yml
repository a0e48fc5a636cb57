site_name: fhbayes
site_description: Small area estimation, with frequentist and Bayesian intervals side by side
# So that site/index.html can be browsed without a server.
use_directory_urls: false

theme:
  name: readthedocs
  highlightjs: false # It would come from the network; Pygments colours the code instead.
  navigation_depth: 3
  custom_dir: docs-theme
hooks: [docs-theme/hooks.py]
extra_css: [css/manual.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc: { permalink: true }
  # These two come with mkdocstrings.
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
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            line_length: 88
            merge_init_into_class: true
            members_order: source
            filters: ["!^_", "!^(to_state|from_state|with_origin|Kernel)$"]

nav:
  - Home: index.md
  - Start:
      - tutorial.md
      - choosing-a-method.md
      - explanation/coming-from-r.md
      - limits.md
      - upgrading.md
  - Describe your data:
      - how-to/read-files.md
      - how-to/transform-and-smooth.md
      - how-to/unit-level.md
      - how-to/surveys.md
      - how-to/poverty.md
      - how-to/related-areas.md
  - Fit and check:
      - how-to/compare-and-report.md
      - how-to/diagnostics.md
      - how-to/sensitivity.md
      - how-to/audit.md
  - Publish:
      - how-to/plots.md
      - how-to/publish.md
      - how-to/release.md
  - Bayesian models:
      - how-to/priors.md
      - how-to/compare-models.md
      - how-to/own-model.md
  - Study methods:
      - how-to/simulate.md
      - how-to/extend.md
      - how-to/reproduce.md
      - The coverage study: explanation/coverage-study.md
  - Notebooks:
      - notebooks/1-milk.md
      - notebooks/2-reml-is-zero.md
      - notebooks/3-heavy-tails-and-skew.md
      - notebooks/4-chen-li.md
      - notebooks/5-audit-and-own-estimator.md
      - notebooks/6-unit-level.md
      - notebooks/7-survey-designs.md
      - notebooks/8-poverty.md
      - notebooks/9-spatial.md
  - Reference:
      - Frequentist methods: reference/methods.md
      - reference/robust-methods.md
      - reference/bayes.md
      - reference/families.md
      - reference/shares-and-counts.md
      - reference/estimated-variances.md
      - reference/related-effects.md
      - reference/unit-level.md
      - reference/unit-logistic.md
      - reference/indicators.md
      - reference/survey-designs.md
      - reference/sensitivity.md
      - reference/studies.md
      - reference/commands.md
      - reference/file-formats.md
      - reference/api.md
      - explanation/architecture.md
      - references.md
  - Benchmarks:
      - Overview: benchmarks/index.md
      - Frequentist methods: benchmarks/frequentist.md
      - Bayesian methods: benchmarks/bayes.md
      - Unit-level methods: benchmarks/unit-level.md
      - Surveys: benchmarks/surveys.md
      - Poverty indicators: benchmarks/poverty.md
      - Related effects: benchmarks/related-effects.md
      - Studies: benchmarks/studies.md
      - Sensitivity: benchmarks/sensitivity.md
      - Publishing: benchmarks/publishing.md
