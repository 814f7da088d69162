# MODFLOW 6, of which Debian has no package. Source it after environment.sh.

# use_modflow: the mf6 on PATH, or else conda-forge's, which is kept outside the clone.
use_modflow() {
    ! command -v mf6 >/dev/null || return 0
    local prefix=${XDG_CACHE_HOME:-$HOME/.cache}/fes_mpi/modflow6
    "$prefix/bin/mf6" --version >/dev/null 2>&1 || install_modflow "$prefix"
    export PATH=$PATH:$prefix/bin
}

install_modflow() {
    local prefix=$1 installer
    installer=$(type -P micromamba || type -P mamba || type -P conda) ||
        die "The full tests need MODFLOW 6. Put mf6 on PATH, or else micromamba, mamba or conda."
    echo "Installing MODFLOW 6 in $prefix" >&2
    rm -rf "$prefix" # An installation that was cut off would be refused.
    "$installer" create --quiet --yes --prefix "$prefix" --override-channels -c conda-forge \
        modflow6 >/dev/null && "$prefix/bin/mf6" --version >/dev/null ||
        die "$installer could not install conda-forge's modflow6. Put another mf6 on PATH."
}
