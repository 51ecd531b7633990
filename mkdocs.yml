site_name: pyro_hams
site_description: A fast MCMC kernel for Pyro, to use in place of NUTS
use_directory_urls: false  # The built site then opens from a folder, with no server.

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

nav:
  - Home: index.md
  - Tutorials:
      - getting-started.md
      - analysis.md
  - How-to:
      - coming-from-nuts.md
      - troubleshooting.md
      - predictions.md
      - comparison.md
      - discrete.md
      - libraries.md
      - scaling.md
      - gpu.md
      - schemes.md
  - Explanation:
      - warmup.md
      - mathematics.md
      - correctness.md
      - benchmarks.md
      - paper-results.md
      - architecture.md
  - Reference:
      - reference.md
      - models.md
      - arviz.md
      - checkpoints.md
      - changelog.md
      - bibliography.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

hooks: [tools/render_math.py]
extra_css: [style.css]

markdown_extensions:
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
