# The manual as a site. `scripts/docs` builds it.
site_name: torchrough
site_description: Differential equations driven by rough noise, in PyTorch
site_dir: build/site
use_directory_urls: false  # so that the built files open in a browser without a server
hooks: [scripts/site_layout.py]
watch: [README.md, examples, torchrough]

strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the site loads nothing from other hosts
  features: [content.code.copy, navigation.footer, navigation.sections, toc.integrate]
extra_css: [docs/site.css]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # the anchors of a git host

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            show_signature_annotations: true
            line_length: 88
            merge_init_into_class: true
            inherited_members: true
            filters: ["!^_", "^__call__$"]
            docstring_section_style: list
            # One line of a docstring may describe several arguments, as in "t0, t1: The span."
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}

nav:
  - First steps:
      - torchrough: README.md
      - docs/first-steps/tutorial.md
      - docs/first-steps/concepts.md
      - docs/first-steps/torchsde.md
      - docs/first-steps/examples.md
  - Guides by task:
      - docs/guides/drivers.md
      - docs/guides/methods.md
      - docs/guides/ito.md
      - docs/guides/boundaries.md
      - docs/guides/stiff.md
      - docs/guides/compiling.md
      - docs/guides/devices.md
      - docs/guides/from-data.md
      - docs/guides/means.md
      - docs/guides/matched-areas.md
      - docs/guides/rough-volatility.md
      - docs/guides/training.md
      - docs/guides/neural-rde.md
      - docs/guides/latent-sdes.md
      - docs/guides/lifts.md
  - Reference:
      - docs/reference/names.md
      - docs/reference/api.md
      - docs/reference/limits.md
      - docs/reference/platforms.md
  - Internals:
      - docs/internals/algorithms.md
      - docs/internals/rates.md
      - docs/internals/accuracy.md
      - docs/internals/performance.md
      - docs/internals/paper.md
      - docs/architecture.md
