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
  - Overview: index.md
  - Guides:
      - A first run: first-run.md
      - Notebook: walkthrough.md
      - Tests for a new cell: new-cell.md
      - Reports and pictures: pages.md
      - Export: export.md
      - Gauge and pack: gauge.md
      - Health: health.md
      - Deployment: deployment.md
  - Reference:
      - Commands: commands.md
      - Settings: settings.md
      - Python: python.md
      - Formats: formats.md
      - Ingest: ingest.md
      - Contracts: contracts.md
      - Labels: labels.md
      - Estimators: estimators.md
      - Glossary: glossary.md
  - Method and evidence:
      - Method: method.md
      - Papers: papers.md
      - Benchmarks: benchmarks.md
  - The project:
      - Changelog: changelog.md
      - Architecture: architecture.md
      - Contributing: contributing.md
