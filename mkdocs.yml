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
  - Start:
      - torchrough: README.md
      - docs/tutorial.md
      - docs/concepts.md
      - docs/torchsde.md
      - docs/examples.md
  - Solve:
      - docs/drivers.md
      - docs/methods.md
      - docs/ito.md
      - docs/boundaries.md
      - docs/stiff.md
      - docs/compiling.md
      - docs/lifts.md
  - Estimate:
      - docs/from-data.md
      - docs/means.md
      - docs/matched-areas.md
      - docs/rough-volatility.md
  - Learn:
      - docs/training.md
      - docs/neural-rde.md
      - docs/latent-sdes.md
  - Look up:
      - docs/reference.md
      - docs/api.md
      - docs/performance.md
      - docs/architecture.md
