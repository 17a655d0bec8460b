site_name: torchsecf
site_description: Precise posterior expectations from MCMC draws and their scores
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Start:
      - How it works: index.md
      - Tutorial: tutorial.md
  - Get draws:
      - Sampling and refining: sampling.md
      - Models: models.md
      - Other samplers: samplers.md
  - Use them:
      - Summaries, predictions and plots: summary.md
      - Model evidence: evidence.md
      - Training loops: training.md
      - Scale and devices: scale.md
  - Trust:
      - Where the method fails: limits.md
      - Error bars: error-bars.md
      - Warnings and the score check: warnings.md
      - Benchmarks: benchmarks.md
  - Reference:
      - The default method: default.md
      - SECF and its relatives: secf.md
      - Inputs, methods and kernels: methods.md
      - The SECF paper and its R package: paper.md
      - API: api.md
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
