site_name: sslhs_jax
use_directory_urls: false  # So that the site opens from a folder, with no server.
hooks: [docs/hooks.py]
exclude_docs: "hooks.py\n__pycache__/"
not_in_nav: source/*
extra_css: [style.css]
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}

theme:
  name: material
  font: false  # Nothing is fetched from the web.
  features: [navigation.tabs, navigation.footer, content.code.copy]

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
            extensions: ["docs/hooks.py:Docstrings"]
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}

nav:
  - Getting started:
      - Overview: index.md
      - start/first-estimate.md
      - start/choosing.md
      - start/examples.md
  - How-to guides:
      - guides/replications.md
      - guides/optimising.md
      - guides/cluster.md
      - guides/campaign.md
      - guides/models.md
      - guides/inputs.md
      - guides/error-bars.md
      - guides/probability.md
      - guides/distribution.md
      - guides/sensitivity.md
      - guides/gradients.md
      - guides/simulators.md
      - guides/ask-and-tell.md
      - guides/reuse.md
      - guides/devices.md
      - guides/compatibility.md
  - Methods:
      - SS-LHS-gPC: methods/sslhs.md
      - Auto: methods/auto.md
      - Adaptive: methods/adaptive.md
      - methods/baselines.md
      - Failure probabilities: methods/probability.md
      - Derivatives: methods/derivatives.md
      - methods/statistics.md
      - The surrogate: methods/surrogate.md
  - API:
      - api/estimating.md
      - api/methods.md
      - api/inputs.md
      - api/results.md
      - api/simulators.md
      - api/plots.md
      - api/blocks.md
  - Benchmarks:
      - Means: benchmarks/means.md
      - benchmarks/probabilities.md
      - benchmarks/derivatives.md
      - benchmarks/distributions.md
      - benchmarks/surrogate.md
      - Jumps and ridges: benchmarks/jumps.md
      - The paper's study: benchmarks/paper.md
      - benchmarks/speed.md
  - Development:
      - contributing.md
      - development/architecture.md
      - development/format.md
