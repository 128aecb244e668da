# `make docs` builds this with Zensical, which reads the configuration of MkDocs.
site_name: jaxdecay
site_dir: build/site
use_directory_urls: false  # so that the pages open from the disk

theme:
  font: false  # web fonts would need a network
  features: [content.code.copy, navigation.footer, navigation.sections]

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - Learn: [tutorial.md, guide.md, examples.md]
  - API: [api/verbs.md, api/operators.md, api/functions.md, api/plots.md, reference.md]
  - How it works: [computed.md, routes.md, pencils.md, sparsity.md, sampling.md, performance.md]
  - Proofs: [guarantees.md, methods.md, certificates.md, paper.md]
  - contributing.md
