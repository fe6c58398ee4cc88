#!/usr/bin/env bash
# Run the GPU model under the oldest JAX that koopjax takes and under the newest, each in an environment of
# its own (1.5 GB). Arguments go to model.py. NEWEST_PYTHON names a Python of 3.12 or later, which the newest
# JAX needs, and ENVIRONMENTS the folder to install in.
set -euo pipefail
cd "$(dirname "$0")/../.."
folder=${ENVIRONMENTS:-out/gpu-model}
python=${PYTHON:-python3}

recent_python() {
    for each in ${NEWEST_PYTHON:-"$python" python3.14 python3.13 python3.12}; do
        "$each" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null && echo "$each" && return
    done
    return 1
}

model() {
    local environment=$folder/$1 interpreter=$2 version=$3
    shift 3
    if [ ! "$environment/.installed" -nt pyproject.toml ]; then
        "$interpreter" -m venv "$environment"
        # The compiler needs these two of CUDA's wheels, and no driver.
        "$environment/bin/python" -m pip install --quiet --disable-pip-version-check --upgrade \
            --editable . "jax$version" "jax-cuda12-plugin$version" nvidia-cuda-nvcc-cu12
        touch "$environment/.installed"
    fi
    "$environment/bin/python" bench/gpu/model.py "$@"
}

model oldest "$python" "==0.10.*" "$@"
if ! newest=$(recent_python); then
    echo "The newest JAX needs Python 3.12 or later. Name one in NEWEST_PYTHON." >&2
    exit 1
fi
model newest "$newest" "" "$@"
