site_name: torchdec
site_description: Decentralized learning in PyTorch
strict: true
use_directory_urls: false # so that site/index.html also works straight from the disk
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
extra_css: [style.css]
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 2}
nav:
  - Home: index.md
  - A first run:
      - getting-started.md
      - configs.md
      - input-files.md
      - from-python.md
  - Solving and comparing:
      - solving.md
      - comparing.md
      - choosing-a-method.md
      - poor-links.md
      - research.md
      - accuracy.md
      - papers.md
      - adding-a-method.md
  - Your own script:
      - from-ddp.md
      - scripts.md
      - tensorboard.md
      - other-trainers.md
      - several-machines.md
      - few-rounds.md
      - slow-machines.md
      - benchmarks.md
  - A consortium of sites:
      - own-files.md
      - checking-data.md
      - joining-sites.md
      - study.md
      - what-leaves-a-site.md
      - secure-sums.md
      - privacy.md
      - pretrained.md
      - personal-layers.md
  - Reference:
      - reference/commands.md
      - reference/config.md
      - reference/run-folder.md
      - reference/combinations.md
      - reference/torchdec.md
      - reference/optim.md
      - reference/method-interface.md
      - reference/topology.md
      - reference/prox.md
      - reference/data-and-privacy.md
      - reference/trainers.md
  - Contributing:
      - architecture.md
