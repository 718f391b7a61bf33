# For `ray job submit --working-dir . --runtime-env runtime-env.yaml`: see docs/clusters.md.

# Ray 2.61 refuses an upload of more than 512 MiB. It also leaves out what .gitignore names.
excludes:
  - .git/
  - .venv/
  - runs/
  - __pycache__/

env_vars:
  PYTHONUNBUFFERED: "1"
  OMP_NUM_THREADS: "1"
  OPENBLAS_NUM_THREADS: "1"

# The nodes of cluster.yaml already have the dependencies. On nodes that have only Ray, and with a checkout of
# this project as the working directory, add these and whatever your simulator needs:
# pip: [cloudpickle, numba, numpy, psutil, pyarrow, rich, scipy, threadpoolctl, typer, xxhash]
