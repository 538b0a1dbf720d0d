site_name: socpipe
site_description: From battery cycler logs to a state-of-charge estimator.
site_dir: build/site
strict: true
use_directory_urls: false
exclude_docs: tools/
hooks: [docs/tools/hooks.py]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # The site loads nothing from another host.
  palette: {primary: white, accent: blue}
  icon: {logo: material/battery-70}
  features: [navigation.sections, content.code.copy, search.highlight]
extra:
  generator: false
plugins: [search]
markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}

nav:
  - Start:
      - Overview: index.md
      - A first run: first-run.md
      - Tests for a new cell: new-cell.md
      - Notebook: walkthrough.md
      - Reports and pictures: pages.md
  - Data:
      - Formats: formats.md
      - Ingest: ingest.md
      - Contracts: contracts.md
      - Labels: labels.md
  - Models:
      - Estimators: estimators.md
      - Method: method.md
      - Papers: papers.md
      - Health: health.md
      - Benchmarks: benchmarks.md
  - Shipping:
      - Export: export.md
      - Gauge and pack: gauge.md
      - Deployment: deployment.md
  - Reference:
      - Commands: commands.md
      - Settings: settings.md
      - Python: python.md
      - Glossary: glossary.md
      - Architecture: architecture.md
      - Contributing: contributing.md
      - Changelog: changelog.md
