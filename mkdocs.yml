site_name: crflayers
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            merge_init_into_class: true
            inherited_members: true
            members_order: source
            docstring_section_style: list
nav:
  - index.md
  - Dense CRFs: [dense-crf.md, areas.md, attention.md, refine.md, files.md, onnx.md, migration.md]
  - Training: [training.md, data.md]
  - Other models: [solvers.md, graphs.md, chains.md, energies.md, restoration.md, extending.md]
  - Results: [performance.md, training-results.md, papers.md]
  - Inside: [operators.md, lattice.md, gpu.md, development.md]
  - Reference: [api/layers.md, api/solvers.md, api/energies.md, api/operators.md]
