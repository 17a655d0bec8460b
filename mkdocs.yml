site_name: torchsecf
site_description: Precise posterior expectations from MCMC draws and their scores
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Home: index.md
  - Using it:
      - Choosing a method: methods.md
      - The default and its error bars: default.md
      - Pyro: pyro.md
      - The summary table and plots: summary.md
      - Other samplers: other-samplers.md
      - Training loops: training.md
      - Scale and devices: scale.md
      - Kernels: kernels.md
      - Penalties and AutoZV: penalties.md
      - Discrepancy and thinning: thinning.md
      - Coming from ZVCV: zvcv.md
  - When it objects:
      - Warnings and errors: errors.md
      - The score check: score-check.md
  - Evidence:
      - Benchmarks: benchmarks.md
      - The paper, reproduced: paper.md
  - Reference:
      - API: api.md
      - The idea: idea.md
      - The mathematics: mathematics.md
      - Architecture: architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            merge_init_into_class: true
            filters: ["!^_", "!^(extra_repr|forward)$"]
validation:
  omitted_files: warn
  anchors: warn
