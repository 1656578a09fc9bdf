# What the targets share. Each sets `target` first, and is then in a folder of its own under $work.
set -euo pipefail
here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
root=$(cd "$here/../.." && pwd)
work=${OASIS_RT_PLATFORMS:?.ci/platforms sets this}
mkdir -p "$work/$target"
cd "$work/$target"
export CCACHE_DIR=$work/ccache PIP_ROOT_USER_ACTION=ignore PIP_DISABLE_PIP_VERSION_CHECK=1
unset PYTHONDONTWRITEBYTECODE
unset CI # a test that needs a tool which the target lacks is to skip, and is counted

# once STEP: run a function, unless it has succeeded in this folder before.
once() {
    if [ ! -e "$1.done" ]; then
        "$1"
        touch "$1.done"
    fi
}

# apt-get for Debian's arm64 packages and sources. It leaves the system's own lists alone.
foreign_apt() {
    apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o APT::Sandbox::User=root \
        -o Acquire::Retries=3 -o Dir::State="$work/apt" -o Dir::State::status="$work/apt/status" \
        -o Dir::Cache="$work/apt" -o Dir::Etc::SourceList="$work/apt/sources.list" \
        -o Dir::Etc::SourceParts="$work/apt/none" "$@"
}

requirements() {
    python "$here/requirements.py" "$@"
}

# pip_for_target COMMAND ARGUMENT...
pip_for_target() {
    python -m pip "$1" -q --only-binary=:all: --python-version 3.11 "${platforms[@]/#/--platform=}" "${@:2}"
}

# build_wheel PLATFORM COMPILER SUFFIX HEADERS [OPTION OF build_ext...]
# This machine's Python runs setup.py, with the target's settings for its own.
build_wheel() {
    mkdir -p settings
    cat >settings/target_settings.py <<END
build_time_vars = {
    "CC": "ccache $2", "CXX": "$2", "LDSHARED": "$2 -shared", "LDCXXSHARED": "", "AR": "ar", "ARFLAGS": "",
    "CFLAGS": "-DNDEBUG -fwrapv", "CCSHARED": "-fPIC", "SHLIB_SUFFIX": ".so", "Py_DEBUG": 0,
    "EXT_SUFFIX": "$3", "SOABI": "cpython-311", "INCLUDEPY": "$4", "CONFINCLUDEPY": "$4",
}
END
    rm -rf wheel source
    cp -a "$work/source" .
    (
        unset CC
        export PYTHONPATH="$work/tools:$PWD/settings" _PYTHON_SYSCONFIGDATA_NAME=target_settings
        export _PYTHON_HOST_PLATFORM=$1
        cd source && python -S setup.py -q build_ext "${@:5}" bdist_wheel --dist-dir ../wheel
    ) >build.log 2>&1 || { cat build.log && false; }
}

# demo SECONDS: it must find cells and spikes. How many triggers are in time depends on the load.
demo() {
    target_python -m oasis_rt demo --seconds "$1" --out results --overwrite --json 2>demo.log |
        python -c "
import json, sys
facts = json.load(sys.stdin)
print('the demo found {matched_cells} true cells and {spikes} spikes, and sent {sent} triggers'.format(**facts))
assert facts['matched_cells'] >= 5 and facts['spikes'] >= 5 and not facts['fault'], facts" || { cat demo.log && false; }
}

# firmware PORT: the target's name for ./board, which is our firmware on a simulated Arduino.
firmware() {
    PYTHONPATH="$root/tests" python "$here/firmware.py" "$1" "$here/$target" target_python
}

# memory PYTHON [FRAMES]
memory() {
    PYTHONPATH="$OASIS_RT_SHARED/tools" python -B "$here/memory.py" play "${@:2}" | "$1" "$here/memory.py" watch
}

# install_wheel FOLDER: and lay out the tests where no source can shadow what is installed.
install_wheel() {
    rm -rf "$1"/oasis_rt{,-*} tests docs
    pip_for_target install --no-deps --upgrade --target "$1" wheel/*.whl
    cp -r source/{tests,docs,pyproject.toml} .
    mkdir tests/target && cp "$here/test_agreement.py" tests/target
    echo "installed $(basename wheel/*.whl)"
}
