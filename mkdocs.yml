# `make docs` builds the manual into build/site. Every page of docs/ needs a line in `nav`.
site_name: tubeway
site_description: Design low-energy space missions, from three-body tubes to the real solar system
site_dir: build/site
use_directory_urls: false # so that the pages also open as plain files
strict: true
hooks: [docs/site_hooks.py]
exclude_docs: |
  /*.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false # it would be fetched from elsewhere, so Pygments colours the code
extra_css: [manual.css]

markdown_extensions:
  - codehilite: { guess_lang: false }
  - toc: { permalink: "#" }

nav:
  - Home: index.md
  - Get started:
      - Tutorial: tutorial.md
      - gallery.md
      - release-notes.md
  - Guides:
      - Design a trajectory:
          - transfers.md
          - launch-and-return.md
          - lunar-transfers.md
          - Design a moon tour: moon-tours.md
          - Design a tour by v∞ leveraging: leveraging.md
          - Design a low-thrust transfer: low-thrust.md
          - Design a many-revolution spiral: spirals.md
      - Plan the flight:
          - launch-periods.md
          - visibility.md
          - budget.md
          - corrections.md
          - station-keeping.md
      - Choose an orbit:
          - periodic-orbits.md
          - quasi-periodic-orbits.md
      - Explore the dynamics:
          - coasts.md
          - tubes.md
          - connections-and-itineraries.md
          - periapse-maps.md
          - impact-maps.md
          - lobes.md
      - Raise the fidelity:
          - Refine a design: corrector.md
          - ephemeris.md
          - forces.md
          - other-models.md
          - comparing-models.md
      - Study and share results:
          - reports.md
          - sweeps.md
          - store.md
          - files.md
          - astropy-and-pandas.md
      - Extend tubeway:
          - Write a plugin: plugins.md
          - Start from the example plugin: examples/elliptic-eclipses/README.md
          - Build on the design layer: design-layer.md
          - propagation.md
  - Reference:
      - terms.md
      - scenarios.md
      - commands.md
      - Every key and metric: reference.md
      - api.md
      - models.md
      - Shipped data: kernels/README.md
      - architecture.md
      - performance.md
      - peers.md
